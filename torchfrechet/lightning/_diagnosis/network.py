"""The network. Raw signals and mean beats share it, so that a comparison of them differs only in the input."""

import torch
from torch import Tensor, nn

from .catalogue import CLASSES
from .data import LEADS

PIECE = 250  # samples at 100 Hz. A longer input is cut into such pieces, which is also the usual augmentation
_WIDTH, _TAPS, _STRIDES = 48, 7, (2, 2, 2, 1)  # the last layer sees 0.9 s, a whole beat
_OUTLIER = 3.0  # interquartile ranges from the median, at which a feature is clipped


class Network(nn.Module):
    """Convolutions, pooled over time, and a linear head that also takes `n_features` numbers, which may be NaN."""

    median: Tensor
    spread: Tensor

    def __init__(self, n_features: int) -> None:
        super().__init__()
        self.convolutions = nn.Sequential()
        for depth, stride in enumerate(_STRIDES):
            convolution = nn.Conv1d(_WIDTH if depth else len(LEADS), _WIDTH, _TAPS, stride, _TAPS // 2, bias=False)
            self.convolutions.extend([convolution, nn.BatchNorm1d(_WIDTH), nn.ReLU()])
        self.dropout, self.head = nn.Dropout(0.3), nn.Linear(2 * _WIDTH + 2 * n_features, len(CLASSES))
        self.register_buffer("median", torch.zeros(n_features))
        self.register_buffer("spread", torch.ones(n_features))

    def scale_like(self, features: Tensor) -> None:
        """Take the features' scales from those of the training records, `(records, n_features)`."""
        if features.numel():
            low, median, high = features.nanquantile(features.new_tensor([0.25, 0.5, 0.75]), 0)
            self.median.copy_(median.nan_to_num())
            self.spread.copy_((high - low).where(high > low, 1))

    def forward(self, signals: Tensor, features: Tensor) -> Tensor:
        """Return the logits, `(batch, 5)`: in training of a random piece, and otherwise their mean over the pieces."""
        pieces = signals.unfold(2, min(PIECE, signals.shape[2]), 1 if self.training else PIECE // 2).transpose(1, 2)
        if self.training:
            pieces = pieces[torch.arange(len(pieces)), torch.randint(pieces.shape[1], (len(pieces),))][:, None]
        maps = self.convolutions(pieces.flatten(0, 1))
        shape = torch.cat([maps.mean(2), maps.amax(2)], 1).unflatten(0, pieces.shape[:2]).mean(1)
        scaled = ((features - self.median) / self.spread).nan_to_num().clamp(-_OUTLIER, _OUTLIER)
        return self.head(torch.cat([self.dropout(shape), scaled, features.isnan().to(scaled)], 1))
