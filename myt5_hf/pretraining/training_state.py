"""Saves and restores a run. A checkpoint gets its final name only once it is whole."""

import os
import re
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from accelerate.utils import OPTIMIZER_NAME, SCALER_NAME, WEIGHTS_NAME

from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import PARTIAL_SUFFIX, flush_to_disk, write_json
from myt5_hf.files.recipes import as_plain, check_resumable
from myt5_hf.files.records import check_format, read_json
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.publishing.run_output import CHECKPOINTS_FOLDER

STATE_FORMAT_VERSION = 1
STATE_FILE = "training_state.json"
_NAME = re.compile(r"step-(\d+)")
_LONGEST_SAVE_SECONDS = 1800


def saved_checkpoints(folder: Path) -> list[Path]:
    """Oldest first."""
    found = (path for path in folder.glob("step-*") if _NAME.fullmatch(path.name))
    return sorted(found, key=lambda path: int(path.name.removeprefix("step-")))


def latest_state(output: Path) -> dict[str, Any]:
    """Empty if there is no checkpoint."""
    saved = saved_checkpoints(output / CHECKPOINTS_FOLDER)
    return check_format(read_json(saved[-1] / STATE_FILE), STATE_FORMAT_VERSION, saved[-1]) if saved else {}


class Checkpoints:
    def __init__(self, output: Path, accelerator: Accelerator, identity: dict[str, Any], keep: int) -> None:
        """`identity` is all that must be the same for a run to go on."""
        self.folder, self.accelerator, self.identity, self.keep = (
            output / CHECKPOINTS_FOLDER,
            accelerator,
            identity,
            keep,
        )

    def saved(self) -> list[Path]:
        return saved_checkpoints(self.folder)

    def clear_partial(self) -> None:
        with self._on_main_first() as is_main:
            for stale in self.folder.glob(f".*{PARTIAL_SUFFIX}") if is_main else ():
                shutil.rmtree(stale)

    def _paths(self, step: int) -> tuple[Path, Path]:
        return self.folder / f".step-{step:07d}{PARTIAL_SUFFIX}", self.folder / f"step-{step:07d}"

    def save(self, state: dict[str, Any]) -> Path:
        partial, final = self._paths(state["step"])
        self.clear_partial()
        self.accelerator.save_state(str(partial), safe_serialization=False)  # keeps the shared embeddings
        with self._on_main_first() as is_main:
            if is_main:
                self._commit(state, partial, final)
        return final

    def save_alone(self, state: dict[str, Any], model: Any, optimiser: Any) -> None:
        """For a process that has the whole model and cannot count on the others. Their random state is lost."""
        partial, final = self._paths(state["step"])
        partial = partial.with_suffix(f".alone{PARTIAL_SUFFIX}")
        try:
            partial.mkdir()
        except FileExistsError:
            # Another process is at it, and a launcher would kill that one as soon as this one ends.
            deadline = time.monotonic() + _LONGEST_SAVE_SECONDS
            while partial.exists() and time.monotonic() < deadline:
                time.sleep(0.2)
            return
        try:
            if not final.exists():
                parts = {WEIGHTS_NAME: model, f"{OPTIMIZER_NAME}.bin": optimiser, SCALER_NAME: self.accelerator.scaler}
                for name, part in parts.items():
                    if part is not None:
                        torch.save(part.state_dict(), partial / name)
                self._commit(state, partial, final)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def _commit(self, state: dict[str, Any], partial: Path, final: Path) -> None:
        write_json(partial / STATE_FILE, {"format_version": STATE_FORMAT_VERSION, "identity": self.identity} | state)
        flush_to_disk(partial)
        partial.rename(final)
        for old in self.saved()[: -self.keep]:
            # Renamed first, so that a half-deleted folder is never taken for a checkpoint.
            shutil.rmtree(old.rename(old.with_name(f".{old.name}{PARTIAL_SUFFIX}")))

    @contextmanager
    def _on_main_first(self) -> Iterator[bool]:
        self.accelerator.wait_for_everyone()
        yield self.accelerator.is_main_process
        self.accelerator.wait_for_everyone()

    def restore(self) -> dict[str, Any] | None:
        """Loads the latest checkpoint, if there is one, and returns its state."""
        if not (saved := self.saved()):
            return None
        state = latest_state(self.folder.parent)
        check_resumable(self.folder.parent, state["identity"], self.identity, as_plain(PretrainingRecipe()))
        try:
            self.accelerator.load_state(os.fspath(saved[-1]))
        except Exception as error:
            raise MyT5Error(f"{saved[-1]} is damaged ({error}); move it away to resume from the one before") from error
        return state


class Alone:
    """Stands in for the accelerator where the other processes may be gone."""

    def __init__(self, device: torch.device) -> None:
        self.device = device

    def reduce(self, tensor: torch.Tensor, reduction: str) -> torch.Tensor:
        return tensor

    def unwrap_model(self, model: Any) -> Any:
        return model


class StepGuard:
    def __init__(self, optimiser: torch.optim.Optimizer, device: torch.device, has_dropout: bool) -> None:
        self._generators = [torch, *[torch.get_device_module(device)] * (device.type != "cpu")] * has_dropout
        self.end_step()
        optimiser.register_step_pre_hook(lambda *_: setattr(self, "half_updated", True))

    def begin_step(self) -> None:
        self._random_states = [generator.get_rng_state() for generator in self._generators]

    def end_step(self) -> None:
        self.half_updated, self._random_states = False, []

    def undo_random_draws(self) -> None:
        for generator, state in zip(self._generators, self._random_states, strict=False):
            generator.set_rng_state(state)
