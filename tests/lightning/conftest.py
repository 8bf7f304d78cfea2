import os
import subprocess
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.signal import resample_poly

from torchfrechet import ecg
from torchfrechet.lightning import main

CONFIGS = Path(__file__).parents[2] / "configs"
QUIET = ["--trainer.enable_progress_bar=false", "--trainer.accelerator=cpu"]


@pytest.fixture(autouse=True)
def _isolated(tmp_path, monkeypatch):
    """Runs go to a fresh folder, and what Lightning puts in the environment does not outlive the test."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TORCHFRECHET_DATA", raising=False)
    with patch.dict(os.environ):
        yield


@pytest.fixture(autouse=True)
def _undrawn(request, monkeypatch):
    """Rendering takes longer than a small run, so only the tests that ask for `drawn` do it."""
    if "drawn" not in request.fixturenames:
        monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: Path(path).write_bytes(b"not drawn"))


@pytest.fixture
def drawn():
    """Figures are rendered, in this process too."""


@pytest.fixture(scope="session")
def records(released):
    """Three WFDB records of 25 s, 209, 217 and 300, cut from the demo. The labels come from the library's grouping."""
    return released / "records"


@pytest.fixture(scope="session")
def beat_endings(tmp_path_factory):
    """Files shaped like ECG5000's, of sine waves whose start foretells their end."""
    folder, phases = tmp_path_factory.mktemp("ucr"), np.random.default_rng(0).uniform(0, 6, (2, 20, 1))
    for name, phase in zip(("TRAIN", "TEST"), phases, strict=True):
        np.savetxt(
            folder / f"ECG5000_{name}.tsv", np.c_[np.ones(20), np.sin(np.arange(140) / 9 + phase)], delimiter="\t"
        )
    return folder


@pytest.fixture(scope="session")
def split(records):
    """The classifier's options for those records."""
    options = {"folder": records, "train": [209], "validation": [217], "test": [300], "batch_size": 8}
    return [f"--data.{name}={value}" for name, value in options.items()]


@pytest.fixture(scope="session")
def ptbxl(tmp_path_factory, records):
    """Thirteen records in PTB-XL's layout. The even ones are upside down and ill, and the last has no diagnosis."""
    root = tmp_path_factory.mktemp("ptbxl")
    (root / "records100").mkdir()
    (root / "scp_statements.csv").write_text(",diagnostic_class\nNORM,NORM\nIMI,MI\nNDT,STTC\nIRBBB,CD\nLVH,HYP\nSR,\n")
    codes = ["{'IMI': 15.0, 'NDT': 100.0, 'IRBBB': 100.0, 'LVH': 0.0}", "{'NORM': 100.0, 'SR': 0.0}"]
    lines = ["ecg_id,scp_codes,strat_fold,filename_lr,filename_hr", """13,"{'SR': 0.0}",10,none,none"""]
    signal = resample_poly(ecg.read_record(records / "209").signal[0], 5, 18)
    leads = ["I", "II", "III", "AVR", "AVL", "AVF", "V1", "V2", "V3", "V4", "V5", "V6"]
    for number, fold in enumerate([1, 1, 2, 2, 8, 8, 9, 9, 10, 10, 10, 10], 1):
        name, gains = f"{number:05}_lr", -((-1) ** number) * np.linspace(500, 1500, 12)
        np.outer(signal[150 * number :][:600], gains).astype("<i2").tofile(root / f"records100/{name}.dat")
        header = [f"{name} 12 100 600", *(f"{name}.dat 16 1000/mV 16 0 0 0 0 {lead}" for lead in leads)]
        (root / f"records100/{name}.hea").write_text("\n".join(header) + "\n")
        lines.append(f'{number},"{codes[number % 2]}",{fold},records100/{name},none')
    (root / "ptbxl_database.csv").write_text("\n".join(lines) + "\n")
    return root


@pytest.fixture(scope="session")
def run():
    """Run a config in this process."""

    def run(command, config, *options):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* available but not used|The number of training batches")
            main([command, f"--config={CONFIGS / config}.yaml", *QUIET, *options])

    return run


@pytest.fixture(scope="session")
def launch():
    """Run a config in new processes, which meet on loopback."""

    def launch(command, config, *options, processes=1, script=False):
        program = [sys.executable, "-m", "torchfrechet"]
        if script:
            program = [str(Path(sys.executable).with_name("torchfrechet"))]
        ddp = [f"--trainer.devices={processes}", "--trainer.strategy=ddp"] * (processes > 1)
        loopback = {"MASTER_ADDR": "127.0.0.1", "GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
        arguments = [*program, command, f"--config={CONFIGS / config}.yaml", *QUIET, *ddp, *options]
        done = subprocess.run(arguments, env=os.environ | loopback, capture_output=True, text=True, timeout=300)
        assert done.returncode == 0, done.stderr

    return launch
