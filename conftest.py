"""Options of pytest. They must be declared at the root to be known before the tests are collected."""

import importlib.util

import pytest
import torch


def pytest_addoption(parser):
    parser.addoption(
        "--device", action="append", help="run the tests that take a device on this one, such as cuda or simulated"
    )


def pytest_configure(config):
    for name in config.getoption("device") or []:
        if name == "simulated":
            spec = importlib.util.spec_from_file_location(name, config.rootpath / "tests/devices/simulated.py")
            spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
            module.install()
        try:
            torch.zeros(1, device=name)
        except (AssertionError, RuntimeError) as error:
            raise pytest.UsageError(f"--device {name} cannot be used here: {error}") from error
