"""AdamW on one cycle, in a form that can be resumed for more epochs."""

from typing import Any

from lightning.pytorch import LightningModule
from torch.optim import AdamW
from torch.optim.lr_scheduler import OneCycleLR


def one_cycle(module: LightningModule, learning_rate: float, weight_decay: float) -> Any:
    """What `configure_optimizers` returns: a cycle that peaks at `learning_rate` and spans the trainer's steps."""
    optimizer = AdamW(module.parameters(), learning_rate, weight_decay=weight_decay)
    steps = module.trainer.estimated_stepping_batches
    if not 0 < steps < float("inf"):
        raise ValueError("the learning rate's cycle needs a length: set trainer.max_epochs or trainer.max_steps")
    schedule = _OneCycle(optimizer, learning_rate, total_steps=int(steps))
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class _OneCycle(OneCycleLR):
    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Restore the count of steps but not the cycle's length, so that a finished run can train for more epochs."""
        super().load_state_dict({"last_epoch": state_dict["last_epoch"] - 1, "_step_count": state_dict["_step_count"]})
        self.step()

    def get_lr(self) -> Any:
        """Stay at the cycle's end: a run that is resumed with other batches may outlast it."""
        if self.last_epoch < self.total_steps:
            return super().get_lr()
        return [group["min_lr"] for group in self.optimizer.param_groups]
