"""The network that labels beats, and its file of weights. `configs/classifier_shipped.yaml` trains it."""

import zlib
from functools import cache
from pathlib import Path

import torch
from torch import Tensor, nn
from torch.nn import functional

from ..._archive import read_archive, write_archive
from .features import N_BEAT_FEATURES, N_LEAD_FEATURES
from .rhythm import N_SIGNS

LABELS = ("N", "S", "V", "Q")
WEIGHTS_FILE = Path(__file__).with_name("weights.npz")
DILATIONS = (1, 2, 4)  # so that a beat is judged with seven on either side

_KIND = "beat classifier"
_FORMAT_VERSION = 1  # rises when the features or the layers change
_WIDTH = 32
_MEMBERS = 3  # on an unusual record a single network answers as its seed has it
_SIGN_GAIN = 20.0  # the signs lie between 0 and 1, and their weights must reach tens in a short training


class _Member(nn.Module):
    """Read each lead alone, pool the leads by attention so that their number is free, and look along the beats."""

    def __init__(self) -> None:
        super().__init__()
        self.lead = nn.Sequential(nn.Linear(N_LEAD_FEATURES, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, 2 * _WIDTH))
        self.beat = nn.Linear(N_BEAT_FEATURES, _WIDTH)
        self.mix = nn.Linear(_WIDTH, _WIDTH)
        self.context = nn.ModuleList(nn.Linear(3 * _WIDTH, _WIDTH) for _ in DILATIONS)
        self.scores = nn.Linear(_WIDTH, len(LABELS))

    def forward(self, leads: Tensor, seen: Tensor, beats: Tensor) -> Tensor:
        """A beat that no lead shows tells the others nothing."""
        values, attention = self.lead(leads).chunk(2, -1)
        weights = (attention.sigmoid() + 1e-3) * seen[..., None]
        pooled = (weights * values).sum(2) / weights.sum(2).clamp(min=1e-6)
        hidden = self.mix((pooled + self.beat(beats)).relu())
        shown = seen.any(2, keepdim=True)
        for layer, step in zip(self.context, DILATIONS, strict=True):
            active = functional.pad(hidden.relu() * shown, (0, 0, step, step))
            around = active[:, : -2 * step], active[:, step:-step], active[:, 2 * step :]
            hidden = hidden + layer(torch.cat(around, 2))
        return self.scores(hidden.relu())


class BeatNetwork(nn.Module):
    """A few small networks that label beats, and a logistic regression on the signs of fibrillation.

    A larger model of fibrillation would learn the few patients who have it.

    Args:
        registration: Whether the features that it is shown come from registered beats.
    """

    def __init__(self, registration: bool = True) -> None:
        super().__init__()
        self.registration = registration
        self.members = nn.ModuleList(_Member() for _ in range(_MEMBERS))
        self.rhythm = nn.Parameter(torch.zeros(N_SIGNS + 1))

    def forward(self, leads: Tensor, seen: Tensor, beats: Tensor) -> Tensor:
        """Each member's logits, `(members, batch, beats, 4)`, from a batch of `Features`."""
        return torch.stack([member(leads, seen, beats) for member in self.members])

    def fibrillation(self, signs: Tensor) -> Tensor:
        """Each beat's log odds of fibrillation, from `(..., N_SIGNS)`."""
        return _SIGN_GAIN * (((signs - 0.5) * self.rhythm[1:]).sum(-1) + self.rhythm[0])


def save_network(network: BeatNetwork, path: Path) -> None:
    """Write the weights as plain arrays, for `load_network`."""
    arrays = {name: values.float().numpy(force=True) for name, values in network.state_dict().items()}
    write_archive(path, _KIND, _FORMAT_VERSION, {"registration": network.registration}, arrays)


def load_network(path: Path) -> BeatNetwork:
    """The network in a file, on the CPU."""
    header, arrays = read_archive(path, _KIND, _FORMAT_VERSION)
    with torch.device("meta"):  # or it would draw on the caller's random numbers
        network = BeatNetwork(header["registration"])
    with torch.inference_mode(False):
        network.load_state_dict({name: torch.from_numpy(values) for name, values in arrays.items()}, assign=True)
    return network.requires_grad_(False)


@cache
def shipped_network() -> BeatNetwork:
    return load_network(WEIGHTS_FILE)


def labeller_version(weights: Path = WEIGHTS_FILE) -> str:
    """The version of a file of weights: that of the format, and the file's checksum."""
    return f"{_FORMAT_VERSION}.{zlib.crc32(weights.read_bytes()):08x}"
