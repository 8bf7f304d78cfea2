import dataclasses
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.testing import assert_close

import torchfrechet
from torchfrechet import Alignment, DiffeomorphicWarp, TranslationWarp, frechet_mean, warps
from torchfrechet.simulate import deformable_model


@pytest.fixture(scope="module")
def result():
    curves = deformable_model(n_curves=6, length=40, noise=0.02, seed=0).curves
    return frechet_mean(
        curves, groups=["a", "b"] * 3, time=np.linspace(3, 9, 40), mask=torch.arange(40) != 5 * torch.arange(6)[:, None]
    )


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.save(path := tmp_path_factory.mktemp("saved") / "result.npz")
    return path


def assert_same(loaded, result):
    for field in dataclasses.fields(result):
        found, expected = getattr(loaded, field.name), getattr(result, field.name)
        if isinstance(expected, torch.Tensor):
            assert_close(found, expected, atol=0, rtol=0, equal_nan=True)
        elif isinstance(expected, torchfrechet.Warp):
            assert (type(found), vars(found)) == (type(expected), vars(expected))
        else:
            assert found == expected


def with_header(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        change(header := json.loads(old.read("header.json")))
        for name in old.namelist():
            new.writestr(name, json.dumps(header) if name == "header.json" else old.read(name))
    return target


def test_every_field_comes_back_and_numpy_reads_the_arrays(result, saved):
    assert_same(Alignment.load(str(saved)), result)
    assert Alignment.load(saved, device="meta").positions.is_meta
    with np.load(saved, allow_pickle=False) as arrays:
        np.testing.assert_array_equal(arrays["aligned"], result.aligned)


@pytest.mark.parametrize(
    "warp",
    [
        *(getattr(warps, name)() for name in warps.__all__ if name != "Warp"),
        DiffeomorphicWarp(np.int64(3), stretch_ends=True, method="rk4", steps=np.int64(5), rtol=1e-3),
        TranslationWarp(periodic=False),
    ],
    ids=repr,
)
def test_every_family_comes_back_with_its_options(result, tmp_path, warp):
    other = dataclasses.replace(result, warp=warp, theta=torch.randn(6, warp.n_params))
    other.save(tmp_path / "any name")
    assert_same(Alignment.load(tmp_path / "any name"), other)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float64])
def test_dtypes_are_kept_and_gradients_are_not(result, tmp_path, dtype):
    other = dataclasses.replace(result, mean=result.mean.to(dtype).requires_grad_())
    other.save(tmp_path / "a")
    assert_same(loaded := Alignment.load(tmp_path / "a"), other)
    assert not loaded.mean.requires_grad


def test_labels_keep_their_types_or_are_refused_before_anything_is_written(result, tmp_path):
    dataclasses.replace(result, labels=((1, "1"), np.int64(2))).save(tmp_path / "a")
    with pytest.raises(TypeError, match="labels can be saved only as"):
        dataclasses.replace(result, labels=(b"a", b"b")).save(tmp_path / "a")
    assert Alignment.load(tmp_path / "a").labels == ((1, "1"), 2)


def test_a_family_of_ones_own_is_asked_for(result, tmp_path):
    class Mine(TranslationWarp):
        pass

    other = dataclasses.replace(result, warp=Mine(), theta=torch.zeros(6, 1))
    other.save(path := tmp_path / "a")
    with pytest.raises(ValueError, match=r"a Mine, is not one of the library's: pass yours as warp="):
        Alignment.load(path)
    with pytest.raises(ValueError, match="has 1 parameters, and the warp 10"):
        Alignment.load(path, warp=DiffeomorphicWarp())
    assert_same(Alignment.load(path, warp=Mine()), other)


@settings(max_examples=100)
@given(st.floats(0, 1, exclude_max=True), st.integers(0, 255))
def test_a_cut_or_changed_file_is_refused_or_loses_nothing(result, saved, where, flip):
    data = bytearray(saved.read_bytes())
    data[place := int(where * len(data))] ^= flip
    (damaged := saved.with_name("damaged")).write_bytes(data if flip else data[:place])
    try:
        loaded = Alignment.load(damaged)
    except ValueError as error:
        assert str(error).startswith(f"{damaged}: the file is damaged")
    else:  # a zip file has bytes that mean nothing, such as its dates
        assert flip
        assert_same(loaded, result)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda header: header.update(format_version=3), "format version 3, and .* up to 2: upgrade"),
        (lambda header: header.update(format="cake"), "it holds a cake"),
        (lambda header: header["fields"].pop("mean"), "damaged.*mean"),
        (lambda header: header["fields"]["warp"].update(warp="kernel"), "damaged.*kernel"),
    ],
)
def test_a_newer_or_foreign_file_says_so(saved, tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        Alignment.load(with_header(saved, tmp_path / "a", change))


def test_a_pickle_is_refused(result, tmp_path):
    torch.save(result, tmp_path / "a")
    with pytest.raises(ValueError, match="is no torchfrechet alignment"):
        Alignment.load(tmp_path / "a")


@pytest.mark.parametrize("step", ["numpy.lib.format.write_array", "os.fsync", "pathlib.Path.replace"])
def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(result, tmp_path, monkeypatch, step):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    (path := tmp_path / "a").write_text("old")
    monkeypatch.setattr(step, interrupt)
    with pytest.raises(KeyboardInterrupt):
        result.save(path)
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


@pytest.mark.parametrize(("name", "error"), [("absent/a", FileNotFoundError), (".", FileExistsError)])
def test_a_path_that_cannot_be_written_is_named(result, tmp_path, name, error):
    with pytest.raises(error) as raised:
        result.save(tmp_path / name)
    assert Path(raised.value.filename) == tmp_path / name
