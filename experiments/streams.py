"""`RunningMean` on a long stream, beside one call of `frechet_mean` on all its curves. Needs the `bench` extra.

python experiments/streams.py [--curves 100000] [--conditions mild strong noisy]
"""

import argparse
import time
from dataclasses import replace

import torch
from _problems import CONDITIONS, draw
from accuracy import error

from torchfrechet import RunningMean, frechet_mean

BATCH, LENGTH = 64, 128


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--curves", type=int, default=100_000)
    parser.add_argument("--conditions", nargs="+", choices=list(CONDITIONS), default=["mild", "strong", "noisy"])
    options = parser.parse_args()
    print("| Condition | Curves | Error over one call's | Processor seconds | State, kB |\n" + "|---" * 5 + "|")
    for condition in options.conditions:
        truth = draw("normal beat", condition, 0, options.curves, LENGTH)
        running, fed, taken = RunningMean(), 0, 0.0
        for count in (options.curves // 100, options.curves // 10, options.curves):
            start = time.process_time()
            for batch in truth.curves[fed:count].float().split(BATCH):
                running.update(batch)
            fed, taken = count, taken + time.process_time() - start
            so_far = replace(truth, curves=truth.curves[:count], theta=truth.theta[:count])
            whole = frechet_mean(so_far.curves.float()).mean
            ratio = error(running.mean.numpy(), so_far) / error(whole.numpy(), so_far)
            state = sum(one.nbytes for one in running.state_dict().values() if isinstance(one, torch.Tensor))
            print(f"| {condition} | {count:,} | {ratio:.2f} | {taken:.1f} | {state / 1e3:.0f} |", flush=True)


if __name__ == "__main__":
    main()
