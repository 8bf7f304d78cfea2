import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from lightning.pytorch import Trainer

from torchfrechet.lightning import DiagnosedRecords, DiagnosisClassifier
from torchfrechet.lightning._diagnosis.catalogue import find_database, read_catalogue
from torchfrechet.lightning._diagnosis.module import areas
from torchfrechet.lightning._diagnosis.network import Network


def prepared(inputs, stage, **options):
    """A data module's splits, as a trainer would have them made."""
    data = DiagnosedRecords(**options)
    data.trainer = Trainer(accelerator="cpu", logger=False)
    data.trainer.strategy.connect(DiagnosisClassifier(inputs=inputs))
    data.setup(stage)
    return data.splits


def test_it_learns_a_diagnosis_from_mean_beats_and_its_table_gives_the_logged_scores(run, ptbxl, table):
    options = [f"--data.folder={ptbxl}", "--trainer.check_val_every_n_epoch=20"]
    run("fit", "ptbxl", *options)
    [checkpoint] = Path("runs/ptbxl/version_0/checkpoints").iterdir()
    run("test", "ptbxl", *options, "--data.batch_size=3", f"--ckpt_path={checkpoint}")
    rows, [logged] = (table(f"runs/ptbxl/version_1/{name}.csv") for name in ("diagnoses", "metrics"))
    assert [row["ecg_id"] for row in rows] == ["9", "10", "11", "12"]
    assert [float(row["p_MI"]) > 0.5 for row in rows] == [row["MI"] == "1" for row in rows] == [False, True] * 2
    assert float(logged["test/macro_auc"]) == 1


def test_the_folds_are_the_official_ones_and_no_record_is_in_two(ptbxl):
    assert DiagnosedRecords().folds == {"train": [1, 2, 3, 4, 5, 6, 7, 8], "validation": [9], "test": [10]}
    splits = prepared("raw", "fit", folder=str(ptbxl), validation=10, test=1)
    assert {name: split["ecg_id"].tolist() for name, split in splits.items()} == {
        "train": [3, 4, 5, 6, 7, 8],
        "validation": [9, 10, 11, 12],
    }
    with pytest.raises(ValueError, match="validation"):
        DiagnosedRecords(validation=10)


def test_a_record_without_beats_stays_flat_and_is_named(ptbxl):
    shutil.copytree(ptbxl, "copy")
    file = Path("copy/records100/00007_lr.dat")
    file.write_bytes(bytes(file.stat().st_size))
    with pytest.warns(UserWarning, match="00007_lr.*flat"):
        [mean], [median] = (prepared(one, "validate", folder="copy").values() for one in ("mean+features", "median"))
    assert mean["signals"].flatten(1).any(1).tolist() == [False, True]
    assert mean["features"].isnan().all(1).tolist() == [True, False]
    assert median["features"].shape == (2, 0)
    assert 0 < (median["signals"] - mean["signals"]).abs().mean() < 0.05  # mV

    file.with_suffix(".hea").unlink()
    with pytest.raises(FileNotFoundError, match="1 of PTB-XL's files are missing"):
        prepared("mean", "validate", folder="copy")


def test_the_catalogue_has_the_superclasses_of_the_first_500_records(data):
    entries = read_catalogue(find_database(str(data)))
    assert len(entries) == 488
    assert np.sum([entry.labels for entry in entries], 0).tolist() == [297, 73, 96, 78, 40]


def test_a_folder_that_is_not_the_database_is_refused_with_advice(tmp_path):
    with pytest.raises(FileNotFoundError, match="Download PTB-XL"):
        find_database(str(tmp_path))
    for name in ("ptbxl_database.csv", "scp_statements.csv"):
        (tmp_path / name).write_text("a,b\n1,2\n")
    with pytest.raises(ValueError, match=r"not as PTB-XL has them.*diagnostic_class"):
        read_catalogue(tmp_path)


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 3)), min_size=1, max_size=12))
def test_the_area_is_the_share_of_pairs_in_the_right_order_with_ties_as_halves(records):
    labels, scores = (np.array(part) for part in zip(*records, strict=True))
    pairs = [(1 + np.sign(one - other)) / 2 for one in scores[labels] for other in scores[~labels]]
    expected = np.mean(pairs) if pairs else np.nan
    np.testing.assert_allclose(areas(labels[:, None], scores[:, None]), [expected], rtol=1e-6)  # summed in float32


def test_a_long_signal_is_scored_whole_and_alone():
    network, signals, none = Network(0).eval(), torch.randn(2, 12, 1000), torch.zeros(2, 0)
    logits = network(signals, none)
    signals[0, :, -10:] += 1
    assert (network(signals, none) != logits).any(1).tolist() == [True, False]


def test_features_may_be_absent_constant_or_in_any_unit():
    network, signals = Network(3).eval(), torch.randn(6, 12, 80)
    features = torch.stack([torch.randn(6), torch.ones(6), torch.full((6,), torch.nan)], 1)
    logits = []
    for unit in (1, 1000):
        network.scale_like(unit * features)
        logits.append(network(signals, unit * features))
    torch.testing.assert_close(*logits)
