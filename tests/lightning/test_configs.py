import re
from pathlib import Path

import pytest
import yaml

from torchfrechet import cli

ROOT = Path(__file__).parents[2]
CONFIGS = sorted((ROOT / "configs").glob("*.yaml"))
# A released config runs as well, unless today's is the same text
for released in sorted(ROOT.glob("tests/released/files*/configs/*.yaml")):
    if released.read_text() not in map(Path.read_text, CONFIGS):
        CONFIGS.append(released)


@pytest.mark.parametrize("file", CONFIGS, ids=lambda file: file.stem)
def test_every_config_passes_a_fast_dev_run_and_saves_a_figure(
    file, run, records, beat_endings, ptbxl, split, monkeypatch, drawn
):
    text = file.read_text()
    config, command = yaml.safe_load(text), re.search(r"# torchfrechet (\w+) --config", text)[1]
    assert isinstance(config["seed_everything"], int)
    assert config["trainer"]["accelerator"] == "auto"
    assert config["trainer"]["logger"]["class_path"].endswith("CSVLogger")
    if "folder" in config["data"]["init_args"]:
        folder = {"forecast": beat_endings, "ptbxl": ptbxl}.get(file.stem.split("_")[0], records)
        monkeypatch.setenv("TORCHFRECHET_DATA", str(folder))
    run(command, file.with_suffix(""), "--trainer.fast_dev_run=true", *(split if "classifier" in file.stem else []))
    assert {figure.read_bytes()[:4] for figure in Path().rglob("*.png")} == {b"\x89PNG"}


@pytest.mark.parametrize("options", [[], ["--data.folder=nowhere"], ["--data.folder=."]])
def test_missing_data_gets_a_message_that_says_how_to_obtain_it(options, capsys):
    config = CONFIGS[0].with_name("normal_translation.yaml")
    assert cli.main(["fit", f"--config={config}", "--trainer.logger=false", *options]) == 1
    assert "wfdb.dl_database('mitdb'" in capsys.readouterr().err


def test_the_wrong_subcommand_names_the_right_one(run):
    with pytest.raises(ValueError, match="nothing to fit: use `torchfrechet predict`"):
        run("fit", "database")


def test_an_untrained_model_is_not_tested(run):
    with pytest.raises(ValueError, match="--ckpt_path"):
        run("test", "classifier")
