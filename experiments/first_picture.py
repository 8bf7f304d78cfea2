"""Draw the README's first picture: a known heartbeat, recovered in three ways. Needs the `bench` extra.

    python experiments/first_picture.py [--out docs/figures/means.png]

The truth is the demo record's mean normal beat. DBA is shown at the best of the settings that `accuracy.py` gives it.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from _problems import WARP
from accuracy import METHODS
from matplotlib.figure import Figure

from torchfrechet import ecg, frechet_mean
from torchfrechet.simulate import deformable_model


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

    means = {
        "Plain average": curves.mean(0),
        "DTW barycentre (DBA)": min((dba(curves) for dba in METHODS["DBA (dtaidistance)"]), key=error),
        "torchfrechet": frechet_mean(curves).mean.numpy(),
    }

    figure = Figure(figsize=(11, 2.9), layout="constrained")
    first, *others = figure.subplots(1, 4, sharey=True)
    first.plot(average.time, curves.T, color="0.35", linewidth=0.4, alpha=0.4)
    first.set(title="40 noisy beats, out of line", ylabel="mV")
    for axes, (name, mean), colour in zip(others, means.items(), ("#D55E00", "#AA4499", "#0072B2"), strict=True):
        axes.plot(average.time, truth, color="0.8", linewidth=4, label="the true beat")
        axes.plot(average.time, mean, color=colour, linewidth=1.3, label=f"error {error(mean):.0f} µV")
        axes.set_title(name)
        axes.legend(frameon=False, loc="upper right", handlelength=1)
    for axes in figure.axes:
        axes.set_xlabel("seconds")
        axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(out, dpi=130)


if __name__ == "__main__":
    main()
