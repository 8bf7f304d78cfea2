import re
from pathlib import Path

import pytest

from torchfrechet import ecg


def test_the_examples_of_the_docs_label_the_demo_as_its_annotators_did(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page, names = (Path(__file__).parents[3] / "docs/labels.md").read_text("utf-8"), {}
    for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL):
        exec(block, names)
    assert 93 / 507 < names["burden"] < (93 + 56) / 507  # of 507 marked beats, 93 are V, 56 fusion and none S
    assert "S" not in names["labels"]
    assert not len(names["pauses"]) and len(names["unanalysed"])  # twice the amplifier is blocked
    assert not names["fibrillating"].any()
    minutes = ecg.mean_trend(names["average"], minutes=1).average
    assert minutes.intervals["qt"] == pytest.approx(5 * [names["average"].intervals["qt"][0]], abs=0.02)
    assert minutes.amplitudes["st_60"].shape == (5, 1)
    assert Path("rhythm.png").is_file()
