"""A kernel's code on disk saves a compilation, and never stops a call or changes its result."""

import importlib
import sys
from pathlib import Path

import numba
import pytest
import torch

from torchfrechet import DiffeomorphicWarp, frechet_mean
from torchfrechet.simulate import deformable_model
from torchfrechet.warps import _compiling, _kernels

SOURCES = {
    "constants": "OFFSET = 0",
    "helpers": "from torchfrechet.warps._compiling import inlined\n@inlined\ndef scale(x): return 2 * x",
    "main": "from torchfrechet.warps import kernel\nfrom .constants import OFFSET\nfrom .helpers import scale\n"
    "@kernel\ndef toy(x): return scale(x) + OFFSET",
}


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A package with one kernel."""
    (tmp_path / "toys").mkdir()
    for name, source in SOURCES.items():
        (tmp_path / "toys" / f"{name}.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    yield tmp_path / "toys"
    forget()


def forget():
    for name in [name for name in sys.modules if name.partition(".")[0] == "toys"]:
        del sys.modules[name]


def run(x=3):
    """The kernel's result as in a new process, and whether it had to be compiled."""
    forget()
    toy = importlib.import_module("toys.main").toy
    ready, result, compiled = toy.is_ready(), toy(x), bool(toy._dispatcher.stats.cache_misses)
    assert ready or compiled
    return result, compiled


def test_each_signature_is_compiled_once(folder):
    assert [run(3), run(0.25), run(3), run(0.25)] == [(6, True), (0.5, True), (6, False), (0.5, False)]


@pytest.mark.parametrize(
    "damage", [lambda _: b"", lambda code: code[:-9], lambda code: code[:999] + b"?" + code[1000:]]
)
@pytest.mark.parametrize("files", ["*.nbc", "*.nbi", "*.sha256"])
def test_damaged_code_is_compiled_again_and_replaced(folder, damage, files):
    run()
    (stored,) = folder.rglob(files)
    stored.write_bytes(damage(stored.read_bytes()))
    assert [run(), run()] == [(6, True), (6, False)]


@pytest.mark.parametrize(("name", "old", "new", "result"), [("helpers", "2", "5", 15), ("constants", "0", "1", 7)])
def test_a_change_in_another_file_reaches_the_kernel(folder, name, old, new, result):
    run()
    (folder / f"{name}.py").write_text(SOURCES[name].replace(old, new))
    assert run() == (result, True)


def test_the_flow_is_checked_against_the_lanes(monkeypatch):
    before, read = _compiling._fingerprint(_kernels.flow.__wrapped__), Path.read_bytes
    monkeypatch.setattr(Path, "read_bytes", lambda path: read(path) + b"#" * (path.name == "_lanes.py"))
    assert _compiling._fingerprint(_kernels.flow.__wrapped__) != before


@pytest.mark.parametrize(
    "step", ["numba.core.caching._CacheLocator.ensure_cache_path", "pathlib.Path.write_bytes", "os.replace"]
)
def test_a_kernel_runs_where_its_code_cannot_be_written(folder, monkeypatch, step):
    def refuse(*_):
        raise OSError("read-only, or full")

    monkeypatch.setattr(step, refuse)
    assert [run(), run()] == [(6, True), (6, True)]
    assert list(folder.glob("__pycache__/*.tmp*")) == []


def test_without_the_compiler_torch_gives_the_same_warps_gradients_and_mean(monkeypatch):
    def results():
        theta = torch.linspace(-0.05, 0.05, 20).view(2, 10).requires_grad_()
        positions = DiffeomorphicWarp(integrator="fast").map_points([0.3, 0.6], theta)
        mean = frechet_mean(deformable_model(n_curves=4, length=24, noise=0.02, seed=0).curves).mean
        return positions, torch.autograd.grad(positions.sum(), theta)[0], mean

    def only_the_path_as_python(kernel, *arguments):
        assert kernel.__name__ == "_best_paths"
        kernel.__wrapped__(*arguments)

    expected = results()
    monkeypatch.setattr(numba.config, "DISABLE_JIT", 1)  # what NUMBA_DISABLE_JIT=1 sets
    monkeypatch.setattr(_compiling.Kernel, "__call__", only_the_path_as_python)
    torch.testing.assert_close(results(), expected, atol=5e-3, rtol=0)
