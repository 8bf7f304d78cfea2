"""Train a config and test it, unless that has been done."""

import csv
import time
from pathlib import Path

from torchfrechet import lightning

CONFIGS = Path(__file__).parents[1] / "configs"


def fit_and_test(config: str, seed: int, runs: Path, *options: str, name: str = "") -> tuple[Path, dict[str, float]]:
    """The checkpoint, and what the test logged. `options` are added to the command line, and name the folder."""
    folder = runs / (name or "".join([config, *options])) / f"seed_{seed}"
    common = [f"--config={CONFIGS / config}.yaml", f"--seed_everything={seed}", "--trainer.enable_progress_bar=false"]
    common += [f"--trainer.logger.save_dir={folder}", "--trainer.logger.name=", *options]
    tested = any(folder.glob("version_*/test/metrics.csv"))
    if not tested:
        start = time.process_time()
        lightning.main(["fit", *common])
        print(f"{config}, seed {seed}: trained in {time.process_time() - start:.0f} s of CPU")
    checkpoint = max(folder.glob("version_*/checkpoints/*.ckpt"), key=lambda path: path.stat().st_mtime)
    if not tested:
        version = f"{checkpoint.parents[1].name}/test"
        lightning.main(["test", *common, f"--ckpt_path={checkpoint}", f"--trainer.logger.version={version}"])
    with max(folder.glob("version_*/test/metrics.csv")).open() as file:
        [logged] = csv.DictReader(file)
    return checkpoint, {name: float(value) for name, value in logged.items() if value}
