"""The network that labels beats, and its file of weights. `configs/classifier_shipped.yaml` trains it."""

import zlib
from collections.abc import Mapping
from functools import cache
from pathlib import Path
from typing import Any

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
_FORMAT_VERSION = 2  # rises when the features or the layers change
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
        self.scores = nn.Linear(_WIDTH, len(LABELS) + 1)

    def forward(self, leads: Tensor, seen: Tensor, beats: Tensor) -> Tensor:
        """A beat that no lead shows tells the others nothing."""
        values, attention = self.lead(leads[..., : self.lead[0].in_features]).chunk(2, -1)
        weights = (attention.sigmoid() + 1e-3) * seen[..., None]
        pooled = (weights * values).sum(2) / weights.sum(2).clamp(min=1e-6)
        hidden = self.mix((pooled + self.beat(beats[..., : self.beat.in_features])).relu())
        shown = seen.any(2, keepdim=True)
        for layer, step in zip(self.context, DILATIONS, strict=True):
            active = functional.pad(hidden.relu() * shown, (0, 0, step, step))
            around = active[:, : -2 * step], active[:, step:-step], active[:, 2 * step :]
            hidden = hidden + layer(torch.cat(around, 2))
        return self.scores(hidden.relu())

    def _load_from_state_dict(self, state_dict: Mapping[str, Tensor], prefix: str, *rest: Any) -> None:
        """Take on the sizes of a network of release 0.3.0, which reads fewer features and has no rhythm output."""
        for name in ("lead.0", "beat", "scores"):
            layer, stored = self.get_submodule(name), state_dict.get(f"{prefix}{name}.weight")
            if stored is not None and isinstance(layer, nn.Linear):
                rows, columns = stored.shape
                layer.weight.data = layer.weight.data[:rows, :columns].clone()
                layer.bias.data = layer.bias.data[:rows].clone()
                layer.out_features, layer.in_features = layer.weight.shape
        super()._load_from_state_dict(state_dict, prefix, *rest)


class BeatNetwork(nn.Module):
    """A few small networks that each give a beat's label, and its log odds of atrial fibrillation.

    A logistic regression on the signs of fibrillation adds to those odds. In weights from release 0.3.0 it alone
    gives them.

    Args:
        registration: Whether the features that it is shown come from registered beats.
    """

    def __init__(self, registration: bool = True) -> None:
        super().__init__()
        self.registration = registration
        self.members = nn.ModuleList(_Member() for _ in range(_MEMBERS))
        self.rhythm = nn.Parameter(torch.zeros(N_SIGNS + 1))

    def forward(
        self, leads: Tensor, seen: Tensor, beats: Tensor, signs: Tensor, leaning: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Each member's logits, `(members, batch, beats, 4)`, and its log odds of fibrillation, without the last axis.

        The arguments are a batch of `Features`, and the first `N_SIGNS` of `beats` without the noise of training.
        `leaning` is added to the odds that the members give, if they give any.
        """
        outputs = torch.stack([member(leads, seen, beats) for member in self.members])
        regression = _SIGN_GAIN * (((signs - 0.5) * self.rhythm[1:]).sum(-1) + self.rhythm[0])
        return outputs[..., : len(LABELS)], regression + (outputs[..., len(LABELS) :] + leaning).sum(-1)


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
