import pytest
import torch

from torchfrechet.simulate import deformable_model


def _beat(time):
    waves = [(0.15, 0.2, 0.03), (1.0, 0.4, 0.015), (-0.4, 0.44, 0.015), (0.35, 0.72, 0.06)]
    return sum(height * torch.exp(-0.5 * ((time - centre) / width) ** 2) for height, centre, width in waves)


@pytest.fixture(scope="session")
def beats():
    """Draws heartbeat-like curves from the deformable model."""

    def draw(**options):
        return deformable_model(_beat, **{"n_curves": 24, "length": 160, "noise": 0.02, **options})

    return draw


@pytest.fixture(scope="session")
def rms():
    return lambda difference: float(difference.double().square().mean().sqrt())
