"""LightningCLI, with clear answers to the commands that it would run wrongly."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any
from unittest.mock import patch

from lightning.pytorch import Callback, LightningDataModule, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.utilities.model_helpers import is_overridden

_HOOKS = {"fit": "training_step", "validate": "validation_step", "test": "test_step", "predict": "predict_step"}


def main(argv: Sequence[str] | None = None) -> None:
    """Run LightningCLI. `argv` starts with the subcommand, and is `sys.argv[1:]` by default."""
    argv = list(sys.argv[1:] if argv is None else argv)
    # DDP starts the other processes from sys.argv, so the arguments go there and not into LightningCLI's args=.
    with patch.object(sys, "argv", [sys.argv[0], *argv]), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* does not have many workers")  # the data is in memory
        warnings.filterwarnings("ignore", "The dirpath has changed")  # every run has a folder of its own
        # How Lightning uses torch and jsonargparse is nothing that a user can act on
        warnings.filterwarnings("ignore", ".*LeafSpec.* is deprecated")
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="jsonargparse|lightning")
        _CLI(
            LightningModule,
            LightningDataModule,
            subclass_mode_model=True,
            subclass_mode_data=True,
            auto_configure_optimizers=False,
            seed_everything_default=0,
            parser_kwargs={"prog": "torchfrechet"},
        )


class _CLI(LightningCLI):
    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        """Offer only the subcommand that was typed, since building each one's parser takes as long as a small run."""
        every = LightningCLI.subcommands()
        return {name: skipped for name, skipped in every.items() if [name] == sys.argv[1:2]} or every

    def _instantiate_trainer(self, config: dict[str, Any], callbacks: list[Callback]) -> Trainer:
        """Save after every epoch. Lightning would save only on validating, and lose the epochs after that."""
        given = config.get("callbacks") or []
        has_own = any(isinstance(one, Checkpoint) for one in (given if isinstance(given, list) else [given]))
        if not (has_own or config.get("barebones") or config.get("enable_checkpointing") is False):
            callbacks = [*callbacks, ModelCheckpoint(save_on_train_epoch_end=True)]
        return super()._instantiate_trainer(config, callbacks)

    def _parse_ckpt_path(self) -> None:
        """Warn when a checkpoint's settings replace the given ones, which Lightning does silently."""
        given = self._model_settings()
        super()._parse_ckpt_path()
        for name, saved in self._model_settings().items():
            if given.get(name, saved) != saved:
                warnings.warn(f"using the checkpoint's model.{name}={saved!r}, not {given[name]!r}", stacklevel=1)

    def _model_settings(self) -> dict[str, object]:
        return dict(self.config[self.config.subcommand].model.get("init_args", {}).items())

    def after_instantiate_classes(self) -> None:
        name = type(self.model).__name__
        offered = [command for command, hook in _HOOKS.items() if is_overridden(hook, self.model)]
        if self.subcommand not in offered:
            raise ValueError(f"{name} has nothing to {self.subcommand}: use `torchfrechet {'|'.join(offered)}`")
        untrained = "fit" in offered and self.subcommand != "fit" and not self.config[self.subcommand].ckpt_path
        if untrained and not self.trainer.fast_dev_run:  # type: ignore[attr-defined]
            raise ValueError(f"{self.subcommand} needs a trained {name}: run fit, and pass its file as --ckpt_path")
