"""The kernels on CUDA, as far as a machine without a card can show. `pytest --device cuda` runs the rest on one.

numba chooses its simulator when it is imported, so each part runs this file as a process of its own.
"""

import contextlib
import importlib.util
import os
import subprocess
import sys
import warnings
from types import SimpleNamespace

import pytest
import torch

from torchfrechet._core import path
from torchfrechet._pairs import launch
from torchfrechet.warps import _devices

needs_extra = pytest.mark.skipif(not importlib.util.find_spec("numba_cuda"), reason="needs the cuda extra")


def run(part, **environment):
    done = subprocess.run(
        [sys.executable, __file__, part], capture_output=True, text=True, env=os.environ | environment
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.splitlines()


def launches(function, arguments, runner):
    """`function`'s results with its kernels given to `runner`, in the form in which a card would get them."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(launch, "_is_plain", lambda *_: False)
        for module in (launch, path):
            patch.setattr(
                module, "run_portable", lambda kernel, count, _, room, *given: runner(kernel, count, *room, given)
            )
        return function(*arguments)


def compile_all():
    from numba import cuda
    from numba.cuda import dispatcher
    from numba.cuda.typing.typeof import typeof

    from torchfrechet.warps import _cuda

    def compile_for_cards(kernel, count, shapes, like, given):
        tensors = [like.new_empty(1, *shape) for shape in shapes]
        signature = tuple(map(typeof, (count, 1, _cuda.lent((*tensors, *given), torch.Tensor.numpy))))
        for card in ((8, 0), (9, 0)):
            dispatcher.get_current_device = lambda card=card: SimpleNamespace(compute_capability=card)
            code = cuda.compile_ptx(_cuda.cuda_entry(kernel), signature, device=False, cc=card)[0]
            assert ".entry" in code and f".target sm_{card[0]}0" in code
            print(kernel.__name__, f"sm_{card[0]}0")

    for dtype in (torch.float32, torch.float64):
        launches(launch._search, launch._search_trial(dtype), compile_for_cards)
        launches(launch._pull_back, launch._pull_back_trial(dtype), compile_for_cards)
    launches(path._launch, path._trial(torch.float32), compile_for_cards)


def simulate():
    from torchfrechet.warps import _cuda

    _cuda._cuda_context = lambda _: contextlib.nullcontext((0, torch.Tensor.numpy))
    trial = launch._search_trial(torch.float64)._replace(steps=100, tolerance=1e-10)
    cases = {
        "fixed ends and a gap": trial,
        "free ends and padding": trial._replace(
            fixed_ends=False, x_mask=None, x_lengths=torch.tensor([40, 31, 25]), with_delays=False
        ),
        "a cycle of one channel": trial._replace(
            x=trial.x[:, :1], y=trial.y[:, :1], fixed_ends=False, periodic=True, x_mask=None
        ),
    }
    for (name, given), room in zip(cases.items(), (2**27, 2**27, 1), strict=True):
        _cuda.SCRATCH_BYTES = room  # with none, one thread takes all the pairs
        expected = launch._search(*given)
        found = launches(launch._search, given, _cuda.run_on_cuda)
        torch.testing.assert_close(found[0], expected[0], rtol=1e-6, atol=0)
        torch.testing.assert_close(found[1::2], expected[1::2], rtol=0, atol=1e-4)
        for side in (0, 1):
            backward = expected[0], expected[3], *expected[:2], side, *given
            found = launches(launch._pull_back, backward, _cuda.run_on_cuda)
            torch.testing.assert_close(found, launch._pull_back(*backward))
        print(name)
    trial = path._trial(torch.float32)
    torch.testing.assert_close(launches(path._launch, trial, _cuda.run_on_cuda), path._launch(*trial))
    print("the estimator's path")


@needs_extra
def test_the_kernels_compile_for_ampere_and_hopper():
    kernels = ("search", "find_delays", "pull_back", "_best_paths")
    assert set(run("compile_all")) == {f"{kernel} sm_{card}" for kernel in kernels for card in (80, 90)}


@needs_extra
def test_numbas_simulator_gives_the_cpus_distances_warps_and_gradients():
    assert len(run("simulate", NUMBA_ENABLE_CUDASIM="1")) == 4


class OnCard:
    """Stands for a tensor on a card."""

    device, dtype = torch.device("cuda:0"), torch.float32

    def __init__(self, tensor):
        self.tensor = tensor


@pytest.mark.parametrize("fault", [None, "wrong result", "no launch", "later", "no extra"])
def test_a_card_must_pass_a_trial_and_on_any_failure_the_host_takes_over_with_one_warning(fault, monkeypatch):
    calls = []

    def double(x):
        on_card = isinstance(x, OnCard)
        calls.append("card" if on_card else "host")
        if on_card and (fault == "no launch" or (fault == "later" and calls.count("card") > 1)):
            raise OSError("no driver")
        return ((x.tensor if on_card else x) * (3 if on_card and fault == "wrong result" else 2),)

    def moved(values, device):
        tensors = [getattr(one, "tensor", one) for one in values]
        return tensors if device == "cpu" else list(map(OnCard, tensors))

    monkeypatch.setattr(_devices, "_moved", moved)
    monkeypatch.setattr(_devices, "_has_compiler", lambda _: fault != "no extra")
    routed = _devices.on_any_device(double, lambda dtype: (torch.ones(2, dtype=dtype),))
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = [routed(OnCard(torch.tensor([5.0])))[0] for _ in range(2)]
    assert [float(getattr(one, "tensor", one)) for one in results] == [10, 10]
    assert len(caught) == (fault not in (None, "no extra"))
    assert calls[-1] == ("host" if fault else "card") and len(calls) == {"later": 5, "no extra": 2}.get(fault, 4)


if __name__ == "__main__":
    globals()[sys.argv[1]]()
