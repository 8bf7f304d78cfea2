"""`RunningMean` and `FrechetNorm` in two processes, which meet through a file and talk over the loopback interface."""

import inspect
import os
import pickle
import socket
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import torch
from torch import distributed, nn
from torch.nn.parallel import DistributedDataParallel
from torch.testing import assert_close

from torchfrechet import FrechetNorm, RunningMean

pytestmark = pytest.mark.skipif(not distributed.is_available() or sys.platform == "win32", reason="needs gloo")

DELAYS = torch.linspace(-0.08, 0.08, 6)


def waves(delays):
    """`(batch, 2, 48)`."""
    lags = torch.linspace(0, 1, 48) - torch.as_tensor(delays).view(-1, 1, 1) - torch.tensor([[0.4], [0.6]])
    return torch.exp(-0.5 * (lags / 0.06) ** 2)


def assert_mean(stream, delay, count):
    assert_close(stream.mean, waves(delay)[0], atol=0.05, rtol=0)
    assert stream.count == count


class Network(nn.Module):
    def __init__(self, stream):
        super().__init__()
        self.stream, self.norm, self.head = stream, nn.BatchNorm1d(2), nn.Linear(48, 1)

    def forward(self, x):
        if isinstance(self.stream, RunningMean):
            self.stream.update(x)
        else:
            x = self.stream(x)
        return self.head(self.norm(x)).square().mean()


def layer(**options):
    return FrechetNorm(2, 48, half_life=None, **options)


def error_of(call):
    try:
        call()
    except RuntimeError as error:
        return str(error)


def train(stream, curves, steps, join=None, **options):
    model = DistributedDataParallel(Network(stream), **options)
    with model.join(**{"enable": False} if join is None else join):
        for _ in range(steps):
            model(curves).backward()
    return model.module


def one_of_two_processes(rank, folder):
    """The two see different delays and numbers of curves."""
    distributed.init_process_group("gloo", (folder / "store").as_uri(), rank=rank, world_size=2)
    curves = waves(DELAYS.repeat(2) + 0.03) if rank else waves(DELAYS - 0.06)
    norm = layer()
    norm(waves(0.0) * (1 if rank else torch.nan))  # at first one of them sees nothing of use
    network = train(norm, curves, 2)
    if rank:
        network.eval()(curves)  # waits for nobody
    found = {"shared": train(RunningMean(), curves, 2).stream, "layer": norm, "gradient": network.head.weight.grad}

    option = "forward_sync_buffers"
    no_copies = {
        option if option in inspect.signature(DistributedDataParallel).parameters else "broadcast_buffers": False
    }
    found["own"] = train(RunningMean(synchronize=False), curves, 2).stream
    found["own, uneven"] = train(RunningMean(synchronize=False), curves, 2 * rank, {}).stream
    found["own layer, uneven"] = train(layer(synchronize=False), curves, 1 + rank, {}, **no_copies).stream
    found["overwritten"] = error_of(lambda: train(layer(synchronize=False), curves, 2))

    found["joined"] = [error_of(lambda one=one: train(one, curves, 1 + rank, {})) for one in (RunningMean(), layer())]
    found["stopped early"] = RunningMean(), layer()
    for stream in found["stopped early"]:
        with suppress(RuntimeError):  # how `join` tells all processes that one has run out
            train(stream, curves, 1 + rank, {"throw_on_early_termination": True})

    model, running = DistributedDataParallel(nn.Linear(48, 1)), RunningMean()
    with suppress(RuntimeError), model.join():  # the process that has joined loses its partner
        for _ in range(1 + rank):
            if error := error_of(lambda: running.update(curves)):
                found["joined between steps"] = error
                raise RuntimeError(error)
            model(curves).sum().backward()
    (folder / f"{rank}.pickle").write_bytes(pickle.dumps(found))


@pytest.fixture(scope="module")
def found(tmp_path_factory):
    """What each of the two processes ended with."""
    folder = tmp_path_factory.mktemp("processes")
    loopback = next(name for _, name in socket.if_nameindex() if name.startswith("lo"))
    environment = os.environ | {"GLOO_SOCKET_IFNAME": loopback, "OMP_NUM_THREADS": "1"}
    processes = [subprocess.Popen([sys.executable, __file__, rank, folder], env=environment) for rank in "01"]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()
            process.wait()
    return [pickle.loads((folder / f"{rank}.pickle").read_bytes()) for rank in "01"]


def test_processes_share_one_mean_within_ddp(found):
    first, second = found
    for name, count in {"shared": 36, "layer": 37}.items():
        assert_close(first[name].state_dict(), second[name].state_dict())
        assert_mean(first[name], 0.0, count)
    assert_close(first["gradient"], second["gradient"])


def test_without_synchronizing_each_process_keeps_its_own_mean_however_uneven_the_batches(found):
    first, second = found
    assert_mean(first["own"], -0.06, 12)
    assert_mean(first["own layer, uneven"], -0.06, 6)
    assert first["own, uneven"].count == 0
    for name in ("own", "own, uneven", "own layer, uneven"):
        assert_mean(second[name], 0.03, 24)
    assert_mean(RunningMean().merge(first["own"]).merge(second["own"]), 0.0, 36)


def test_a_layer_whose_own_mean_ddp_would_overwrite_is_refused_with_the_remedy(found):
    assert all("forward_sync_buffers=False" in one["overwritten"] for one in found)


def test_a_shared_mean_under_join_is_refused_with_a_remedy_that_works(found):
    for error in (*found[0]["joined"], *found[1]["joined"], found[1]["joined between steps"]):
        assert "throw_on_early_termination=True" in error
    for stream in (*found[0]["stopped early"], *found[1]["stopped early"]):
        assert_mean(stream, 0.0, 18)


if __name__ == "__main__":
    one_of_two_processes(int(sys.argv[1]), Path(sys.argv[2]))
