import re
from pathlib import Path

import pytest
import torch
from lightning.pytorch import LightningModule
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy

from torchfrechet import lightning

CONFIGS = {
    lightning.BeatClassifier: "classifier",
    lightning.DescentMean: "normal_nonrigid",
    lightning.DiagnosisClassifier: "ptbxl",
    lightning.EstimatorComparison: "simulation",
    lightning.Forecaster: "forecast_registration",
    lightning.RecordAverager: "database",
}


def test_every_module_has_a_config_here():
    classes = [getattr(lightning, name) for name in lightning.__all__ if name[0].isupper()]
    assert set(CONFIGS) == {one for one in classes if issubclass(one, LightningModule)}


@pytest.mark.parametrize(("module", "config"), CONFIGS.items(), ids=CONFIGS.values())
def test_a_module_runs_on_another_device(
    module, config, other_device, run, records, beat_endings, ptbxl, split, monkeypatch
):
    # The CPU's accelerator does nothing that a device would mind, so it serves for one that Lightning does not know
    monkeypatch.setattr(SingleDeviceStrategy, "root_device", torch.empty(0, device=other_device).device)
    monkeypatch.setattr(CPUAccelerator, "setup_device", lambda *_: None)
    command = re.search(r"# torchfrechet (\w+)", (Path(__file__).parents[2] / f"configs/{config}.yaml").read_text())[1]
    hook, devices = f"on_{command.replace('fit', 'train')}_start", []
    start = getattr(module, hook)
    monkeypatch.setattr(module, hook, lambda self: devices.append(self.device.type) or start(self))
    monkeypatch.setenv(
        "TORCHFRECHET_DATA", str({"forecast_registration": beat_endings, "ptbxl": ptbxl}.get(config, records))
    )
    run(command, config, "--trainer.fast_dev_run=true", *(split if config == "classifier" else []))
    assert devices == [other_device.type]
    assert list(Path().rglob("*.png"))
