import csv
import os
import re
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

if workers := os.environ.get("PYTEST_XDIST_WORKER_COUNT"):  # they share the cores
    torch.set_num_threads(max(1, torch.get_num_threads() // int(workers)))

DEVICES = ["cpu", *["cuda"] * torch.cuda.is_available(), *["mps"] * torch.backends.mps.is_available()]


def pytest_generate_tests(metafunc):
    devices = metafunc.config.getoption("device") or DEVICES
    if "device" in metafunc.fixturenames:
        metafunc.parametrize("device", devices, indirect=True)
    if "other_device" in metafunc.fixturenames:
        metafunc.parametrize("other_device", [torch.device(name) for name in devices if name != "cpu"], ids=str)


def pytest_collection_modifyitems(config, items):
    """With a CPU alone, `devices/test_simulated.py` runs the tests that take an `other_device`: none is skipped."""
    if (config.getoption("device") or DEVICES) == ["cpu"]:
        items[:] = [item for item in items if "other_device" not in getattr(item, "fixturenames", ())]


@pytest.hookimpl(optionalhook=True)
def pytest_xdist_auto_num_workers():
    """Each worker loads torch and compiles the kernels, so many gain nothing."""
    return min(os.cpu_count() or 1, 4)


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)


@pytest.fixture
def device(request):
    """Each device that this machine has, or that `--device` names."""
    return torch.device(request.param)


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    if not os.environ.get("TORCHFRECHET_DATA"):
        pytest.skip("needs public recordings: set TORCHFRECHET_DATA to their folder")
    return Path(os.environ["TORCHFRECHET_DATA"])


@pytest.fixture(scope="session")
def released():
    """The folder of files that release 0.1.0 wrote. Read them, or copy them: never write there."""
    return Path(__file__).parent / "released" / "files"


@pytest.fixture(scope="session")
def released_0_2(released):
    """The same for release 0.2.0. Its recordings are those of `released`."""
    return released.with_name("files_0_2")


@pytest.fixture(scope="session")
def table():
    """A CSV file's rows, as dicts."""
    return lambda path: list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


@pytest.fixture(scope="session")
def assert_same_text():
    """For results of other threads or batches: the same words and counts, and decimals within 0.1 (of a ms)."""

    def check(*texts):
        one, other = (re.split(r"(-?\b\d+\.\d+)\b", re.sub(r"\b[0-9a-f]{64}\b", "digest", text)) for text in texts)
        assert one[::2] == other[::2]
        np.testing.assert_allclose(np.array(one[1::2], float), np.array(other[1::2], float), rtol=0, atol=0.1)

    return check
