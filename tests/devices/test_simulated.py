"""On a machine with a CPU alone, the tests that need another device run on a simulated one."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils import backend_registration

TESTS = Path(__file__).parents[1]


@pytest.mark.skipif(
    not hasattr(backend_registration, "_setup_privateuseone_for_python_backend"), reason="needs a newer torch"
)
def test_every_public_call_and_lightning_module_runs_on_a_simulated_device():
    files = __file__, TESTS / "devices/test_public_calls.py", TESTS / "lightning/test_other_device.py"
    options = "-q", "-p", "no:cacheprovider", "--device", "simulated", "-k", "not runs_on_a_simulated_device"
    done = subprocess.run([sys.executable, "-m", "pytest", *files, *options], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "skipped" not in done.stdout


def test_the_device_refuses_what_lies_on_the_cpu(other_device):
    here, there = torch.ones(2), torch.ones(2, device=other_device)
    for mistake in (lambda: here + there, lambda: torch.cat([there, here]), lambda: here[there.long()], there.numpy):
        with pytest.raises((RuntimeError, TypeError), match="device"):
            mistake()
