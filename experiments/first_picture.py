"""Draw the README's first picture: a known heartbeat through the layer, the loss and the mean.

    python experiments/first_picture.py [--out docs/figures/means.png]

The truth is the demo record's mean normal beat. DBA is shown at the best of the settings that `accuracy.py` gives it.
Needs the `bench` extra.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from _problems import WARP
from accuracy import METHODS
from matplotlib.figure import Figure

from torchfrechet import FrechetNorm, RegistrationLoss, ecg, frechet_mean
from torchfrechet.simulate import deformable_model


def learnt(loss: torch.nn.Module, targets: torch.Tensor, length: int) -> np.ndarray:
    """The one curve of this `length` that training on `loss` finds for all `targets`."""
    curve = torch.zeros(length, requires_grad=True)
    optimizer = torch.optim.Adam([curve], 0.03)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, 200)
    for _ in range(200):
        optimizer.zero_grad()
        loss(curve.expand(len(targets), -1), targets).backward()
        optimizer.step()
        schedule.step()
    return curve.detach().numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("docs/figures/means.png"))
    out = parser.parse_args().out

    record = ecg.demo_record()
    average = ecg.average_beats(record.signal, record.fs, window=(0.25, 0.45))
    truth = average.means[0, 0].astype(float)
    drawn = deformable_model(
        torch.tensor(truth), n_curves=40, warp=WARP, spread=0.03, noise=0.08, zero_sum=True, seed=0
    )
    curves = drawn.curves.numpy()

    def error(mean: np.ndarray) -> float:
        return 1000 * float(np.sqrt(np.mean((mean - truth) ** 2)))

    batch, norm = drawn.curves.float(), FrechetNorm(1, len(truth))
    for _ in range(5):
        aligned = norm(batch)
    # A finer target keeps the learnt curve from turning jagged, as the manual advises
    finer = torch.nn.functional.interpolate(batch[:, None], 2 * len(truth) - 1, mode="linear", align_corners=True)[:, 0]
    races = {
        "RegistrationLoss keeps the peak": {
            "learnt by MSE": learnt(torch.nn.MSELoss(), batch, len(truth)),
            "ours": learnt(RegistrationLoss(timing=10.0), finer, len(truth)),
        },
        "frechet_mean finds the shape": {
            "DTW barycentre": min((dba(curves) for dba in METHODS["DBA (dtaidistance)"]), key=error),
            "ours": frechet_mean(curves).mean.numpy(),
        },
    }

    figure = Figure(figsize=(12, 2.9), layout="constrained")
    panels = figure.subplots(1, 4, sharey=True)
    for axes, title, shown in zip(
        panels, ("40 noisy beats, out of line", "FrechetNorm aligns them"), (batch, aligned), strict=False
    ):
        axes.plot(average.time, shown.T, color="0.35", linewidth=0.4, alpha=0.4)
        axes.set_title(title)
    panels[0].set_ylabel("mV")
    for axes, (title, means) in zip(panels[2:], races.items(), strict=True):
        axes.plot(average.time, truth, color="0.8", linewidth=4, label="the true beat")
        for (name, mean), colour in zip(means.items(), ("#D55E00", "#0072B2"), strict=True):
            axes.plot(average.time, mean, color=colour, linewidth=1.3, label=name)
        axes.set_title(title)
        axes.legend(frameon=False, loc="upper right", handlelength=1, fontsize=9)
    for axes in figure.axes:
        axes.set_xlabel("seconds")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    main()
