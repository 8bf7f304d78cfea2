"""The paper's gradient descent with an adaptive step."""

import math
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ._checks import check_integer, check_number


class AdaptiveDescent(torch.optim.Optimizer):
    """Gradient descent whose step starts at 1 / ‖∇M‖ and is divided by κ whenever the loss would rise.

    It stops once an iteration gains less than ρ times all that was gained since the first. The parameters stay in the
    zero-sum set because `FrechetLoss` projects them, so its gradient sums to zero.

    Args:
        params: The parameters, in one group.
        kappa: The factor κ > 1 by which a rejected step shrinks.
        rho: The stopping parameter ρ > 0.
        max_backtracks: The most rejected steps in one iteration.

    Example:
        >>> x = torch.tensor([3.0, 4.0], requires_grad=True)
        >>> optimizer = AdaptiveDescent([x])
        >>> def closure():
        ...     optimizer.zero_grad()
        ...     loss = (x**4).sum()
        ...     loss.backward()
        ...     return loss
        >>> while optimizer.stop_reason is None:
        ...     _ = optimizer.step(closure)
        >>> optimizer.stop_reason
        'small decrease'
    """

    def __init__(
        self,
        params: Iterable[Tensor] | Iterable[dict[str, Any]],
        *,
        kappa: float = 2.0,
        rho: float = 1e-4,
        max_backtracks: int = 60,
    ) -> None:
        check_number("kappa", kappa, 1)
        check_number("rho", rho, 0)
        check_integer("max_backtracks", max_backtracks, 0)
        super().__init__(params, {"kappa": kappa, "rho": rho, "max_backtracks": max_backtracks})

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        if self.param_groups:
            raise ValueError("params must be a single group: the descent has one step size")
        super().add_param_group(param_group)

    @property
    def stop_reason(self) -> str | None:
        """`None` at first; then "small decrease", "no decrease", "zero gradient" or "backtracking failed"."""
        return _REASONS[self._progress.get("stop", 0)]

    @property
    def converged(self) -> bool:
        """Whether it has stopped, for any reason but failed backtracking. Further steps then change nothing."""
        return self.stop_reason not in (None, "backtracking failed")

    @property
    def history(self) -> list[float]:
        """The loss at the start and after each iteration: the paper's C(0), C(1), …"""
        return list(self._progress.get("history", []))

    @property
    def _progress(self) -> dict[str, Any]:
        return self.state[self.param_groups[0]["params"][0]]  # in `state`, so that checkpoints carry it

    @torch.no_grad()
    def step(self, closure: Callable[[], Any] | None = None) -> Tensor:  # type: ignore[override]
        """Do the paper's Steps 2 and 3 once, and return the loss at the new parameters.

        `closure` clears the gradients, computes the loss, calls `backward` and returns the loss. It is called at the
        current parameters and once for each trial.
        """
        if closure is None:
            raise TypeError("closure is required: each trial step evaluates the loss again")

        @torch.enable_grad()
        def evaluate() -> Tensor:
            value = closure()
            return (
                value.detach() if isinstance(value, Tensor) else torch.tensor(value, dtype=torch.float64, device="cpu")
            )

        loss = evaluate()
        if self.stop_reason is not None:
            return loss
        params = [param for param in self.param_groups[0]["params"] if param.grad is not None]
        if not params:
            raise ValueError("closure must call backward() on a loss of the parameters, but left no gradient")
        norm = math.hypot(*(_norm(param.grad) for param in params))
        if not (math.isfinite(loss) and math.isfinite(norm)):
            raise ValueError(f"the loss and its gradient must be finite, got {float(loss)} and a norm of {norm}")
        history = self.history or [float(loss)]
        self._progress["history"] = history
        if norm == 0:
            self._stop("zero gradient")
            return loss
        self._progress.setdefault("delta", 1 / norm)
        accepted = self._backtrack(params, evaluate, float(loss))
        if accepted is None:
            return loss
        history.append(float(accepted))
        if history[-1] == history[-2]:
            self._stop("no decrease")
        elif history[-2] - history[-1] < self.param_groups[0]["rho"] * (history[1] - history[-1]):
            self._stop("small decrease")
        return accepted

    def _backtrack(self, params: list[Tensor], evaluate: Callable[[], Tensor], current: float) -> Tensor | None:
        """Move to the first trial whose loss is no higher, and return that loss; else stay and return `None`."""
        group = self.param_groups[0]
        starts = [(param, param.clone(), param.grad.clone()) for param in params if param.grad is not None]
        accepted = None
        try:
            for _ in range(group["max_backtracks"] + 1):
                for param, start, gradient in starts:
                    param.copy_(start - self._progress["delta"] * gradient)
                trial = evaluate()
                if math.isfinite(trial) and float(trial) <= current:
                    accepted = trial
                    return accepted
                self._progress["delta"] /= group["kappa"]
            self._stop("backtracking failed")
            return None
        finally:
            if accepted is None:  # also after an exception or an interrupt in a trial
                for param, start, _ in starts:
                    param.copy_(start)

    def _stop(self, reason: str) -> None:
        self._progress["stop"] = _REASONS.index(reason)


# Stored as an index, because `load_state_dict` mangles strings. Checkpoints rely on the order: only append.
_REASONS = (None, "small decrease", "no decrease", "zero gradient", "backtracking failed")


def _norm(gradient: Tensor) -> float:
    """The Euclidean norm, safe from underflow: curves in volts have tiny gradients."""
    largest = float(gradient.abs().max())
    return largest and largest * float((gradient / largest).norm())
