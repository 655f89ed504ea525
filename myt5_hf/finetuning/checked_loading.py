"""Makes Trainer refuse a damaged checkpoint, and name it. Trainer has no public hooks for its loading."""

from __future__ import annotations

import inspect
from pathlib import Path
from typing import TYPE_CHECKING, Any

import torch
import transformers
from transformers import Seq2SeqTrainer

from myt5_hf.errors import MyT5Error
from myt5_hf.optimising.run_setup import damaged_checkpoint, reading_checkpoint

if TYPE_CHECKING:
    from torch.nn.modules.module import _IncompatibleKeys


class CheckedLoading(Seq2SeqTrainer):
    """Has all our overrides of Trainer's private methods. If Trainer changes one, it would silently not be called."""

    def __init__(self, **arguments: Any) -> None:
        _check_private_methods()
        super().__init__(**arguments)

    def _load_from_checkpoint(self, resume_from_checkpoint: str, model: torch.nn.Module | None = None) -> None:
        with reading_checkpoint(Path(resume_from_checkpoint)):
            super()._load_from_checkpoint(resume_from_checkpoint, model)

    def _load_optimizer_and_scheduler(self, checkpoint: str | None) -> None:
        if checkpoint is None or self.state.global_step >= self.args.max_steps:
            return  # a finished run has no use for them
        folder = Path(checkpoint)
        # Without either, Trainer would silently start both again. Under FSDP the first is a folder.
        for name in ("optimizer", "scheduler"):
            if not self.is_deepspeed_enabled and not any(folder.glob(f"{name}*")):
                raise damaged_checkpoint(folder, f"it has no {name}.pt")
        with reading_checkpoint(folder):
            super()._load_optimizer_and_scheduler(checkpoint)

    def _load_rng_state(self, checkpoint: str) -> None:
        with reading_checkpoint(Path(checkpoint)):
            super()._load_rng_state(checkpoint)

    def _load_best_model(self) -> None:
        with reading_checkpoint(Path(self.state.best_model_checkpoint)):
            super()._load_best_model()

    def _issue_warnings_after_load(self, load_result: _IncompatibleKeys) -> None:
        """Refuses a checkpoint that lacks weights, where Trainer would only warn."""
        # Shared embeddings are saved under one name, so their other names are not missing.
        parameters = dict(self.model.named_parameters(remove_duplicate=False))
        absent = set(load_result.missing_keys)
        loaded = {id(parameter) for name, parameter in parameters.items() if name not in absent}
        missing = sorted(name for name in absent if id(parameters.get(name)) not in loaded)
        if missing:
            raise RuntimeError(f"it lacks {len(missing)} of the model's weights, such as {missing[0]}")
        super()._issue_warnings_after_load(load_result._replace(missing_keys=[]))


def _check_private_methods() -> None:
    for name, ours in vars(CheckedLoading).items():
        if not inspect.isfunction(ours) or name.startswith("__"):
            continue
        theirs = getattr(Seq2SeqTrainer, name, None)
        if theirs is None or list(inspect.signature(theirs).parameters) != list(inspect.signature(ours).parameters):
            raise MyT5Error(
                f"fine-tuning relies on Trainer.{name}, which transformers {transformers.__version__} has changed; "
                "upgrade myt5-hf, or install transformers==5.27.1"
            )
