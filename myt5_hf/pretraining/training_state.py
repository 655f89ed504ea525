"""Saves and restores a run: its weights, optimiser, random state and position in the data.

A checkpoint is written under a hidden name, and gets its final one only once it is whole. The end
of this module has what is needed to save after an error.
"""

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType

import torch
from accelerate import Accelerator, DistributedType
from accelerate.utils import OPTIMIZER_NAME, WEIGHTS_NAME
from torch.distributed.checkpoint import CheckpointException

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX, flush_to_disk, write_json
from myt5_hf.files.recipes import as_plain, check_resumable
from myt5_hf.files.records import Record, check_format, read_json
from myt5_hf.model.run_folders import saved_checkpoints
from myt5_hf.optimising.emergency import save_alone
from myt5_hf.optimising.run_setup import reading_checkpoint
from myt5_hf.pretraining.recipe import NEWEST_FORMAT_VERSION, PretrainingRecipe, format_version_for
from myt5_hf.publishing.run_output import CHECKPOINTS_FOLDER

STATE_FORMAT_VERSION = 1
"""That of a run which needs no later one. See `format_version_for`."""
STATE_FILE = "training_state.json"
_FSDP_WEIGHTS = "pytorch_model_fsdp*"


class Checkpoints:
    """The checkpoints of one run. All processes must make the same calls, except where noted."""

    def __init__(self, output: Path, accelerator: Accelerator, identity: Record, keep: int) -> None:
        """`identity` is all that must be the same for the run to resume."""
        self.folder = output / CHECKPOINTS_FOLDER
        self.accelerator = accelerator
        self.identity = identity
        self.keep = keep
        self.format_version = format_version_for(identity.get("data", {}))

    def saved(self) -> list[Path]:
        """The whole checkpoints, oldest first."""
        return saved_checkpoints(self.folder)

    def save(self, state: Record) -> Path:
        """Saves a checkpoint with this state, removes old ones, and returns its folder."""
        final = self._folder_of(state["step"])
        partial = _hidden(final)
        self.clear_partial()
        # Unlike safetensors, torch's format keeps the embeddings that the two stacks share.
        self.accelerator.save_state(str(partial), safe_serialization=False)
        with self._between_barriers():
            if self.accelerator.is_main_process:
                self._commit(state, partial, final)
        return final

    def save_from_one_process(self, state: Record, model: torch.nn.Module, optimiser: torch.optim.Optimizer) -> None:
        """Saves without waiting for the other processes, whose random state is therefore lost.

        This process must have the whole model.
        """

        def write(folder: Path) -> None:
            torch.save(model.state_dict(), folder / WEIGHTS_NAME)
            torch.save(optimiser.state_dict(), folder / f"{OPTIMIZER_NAME}.bin")
            self._write_state(state, folder)

        save_alone(self._folder_of(state["step"]), self.accelerator, write)

    def restore(self) -> Record | None:
        """Loads the latest checkpoint and returns its state, or None if there is no checkpoint."""
        saved = self.saved()
        if not saved:
            return None
        output = self.folder.parent
        state = latest_state(output)
        check_resumable(output, state["identity"], self.identity, as_plain(PretrainingRecipe()))
        self._load(saved[-1])
        return state

    def clear_partial(self) -> None:
        """Removes what a killed run left half written or half deleted."""
        with self._between_barriers():
            if self.accelerator.is_main_process:
                for stale in self.folder.glob(f".*{PARTIAL_SUFFIX}"):
                    shutil.rmtree(stale)

    def _load(self, checkpoint: Path) -> None:
        self._refuse_other_sharding(checkpoint)
        with reading_checkpoint(checkpoint):
            try:
                self.accelerator.load_state(os.fspath(checkpoint))
            except CheckpointException as error:
                # FSDP wraps each process's error in this, which is not even an `Exception`.
                cause, _ = next(iter(error.failures.values()))
                raise cause from None

    def _refuse_other_sharding(self, checkpoint: Path) -> None:
        """Accelerate would miss its files, and a sound checkpoint would be reported as damaged."""
        is_sharded = self.accelerator.distributed_type == DistributedType.FSDP
        if is_sharded and (checkpoint / WEIGHTS_NAME).exists():
            raise MyT5Error(f"{checkpoint} was saved without FSDP; resume it without FSDP too")
        if not is_sharded and any(checkpoint.glob(_FSDP_WEIGHTS)):
            raise MyT5Error(f"{checkpoint} was saved with FSDP; resume it with the same Accelerate config")

    def _folder_of(self, step: int) -> Path:
        return self.folder / f"step-{step:07d}"

    def _write_state(self, state: Record, folder: Path) -> None:
        write_json(folder / STATE_FILE, {"format_version": self.format_version, "identity": self.identity} | state)

    def _commit(self, state: Record, partial: Path, final: Path) -> None:
        self._write_state(state, partial)
        flush_to_disk(partial)
        partial.rename(final)
        for old in self.saved()[: -self.keep]:
            # It is renamed first, so that a half-deleted folder is never taken for a checkpoint.
            shutil.rmtree(old.rename(_hidden(old)))

    @contextmanager
    def _between_barriers(self) -> Iterator[None]:
        self.accelerator.wait_for_everyone()
        yield
        self.accelerator.wait_for_everyone()


def latest_state(output: Path) -> Record:
    """The state in a run's latest checkpoint. It is empty if there is no checkpoint."""
    saved = saved_checkpoints(output / CHECKPOINTS_FOLDER)
    if not saved:
        return {}
    return check_format(read_json(saved[-1] / STATE_FILE), NEWEST_FORMAT_VERSION, saved[-1])


def _hidden(checkpoint: Path) -> Path:
    """The name that a checkpoint has while it is not whole."""
    return checkpoint.with_name(f".{checkpoint.name}{PARTIAL_SUFFIX}")


class StepGuard:
    """Keeps what is needed to save the last whole step, if the current one fails."""

    def __init__(self, optimiser: torch.optim.Optimizer, device: torch.device, has_dropout: bool) -> None:
        self.half_updated = False
        """Whether the optimiser has begun to change the weights, which cannot be undone."""
        self._random_states: dict[ModuleType, torch.Tensor] = {}
        self._generators: list[ModuleType] = []
        if has_dropout:  # nothing else in a step draws from torch
            self._generators.append(torch)
            if device.type != "cpu":
                self._generators.append(torch.get_device_module(device))
        optimiser.register_step_pre_hook(self._note_update)

    def begin_step(self) -> None:
        """Remembers the random state before the step."""
        for generator in self._generators:
            self._random_states[generator] = generator.get_rng_state()

    def end_step(self) -> None:
        """Marks the step as whole."""
        self.half_updated = False
        self._random_states.clear()

    def undo_random_draws(self) -> None:
        """Sets the random state back to where it was before an unfinished step."""
        for generator, state in self._random_states.items():
            generator.set_rng_state(state)

    def _note_update(self, *_hook_arguments: object) -> None:
        self.half_updated = True


class SingleProcessAccelerator:
    """Stands in for the accelerator where the other processes may be gone. It never communicates."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def reduce(self, tensor: torch.Tensor, reduction: str) -> torch.Tensor:
        """Returns the tensor, as there is no other to combine it with."""
        return tensor

    def unwrap_model(self, model: torch.nn.Module) -> torch.nn.Module:
        """Returns the model, which is unwrapped already."""
        return model
