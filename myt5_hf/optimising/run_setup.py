"""How a training run starts: its precision, its processes, and the checkpoint that it resumes."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from accelerate import PartialState

from myt5_hf.errors import MyT5Error
from myt5_hf.model.devices import FP16_WARNING, cpu_has_bf16, gpu_has_bf16
from myt5_hf.model.out_of_memory import is_out_of_memory, out_of_memory_error


def choose_mixed_precision(precision: str) -> str:
    """Turns a recipe's `run.precision` into Accelerate's `mixed_precision`.

    Pass the result on even if it is "no", or Accelerate falls back on the user's config.
    `auto` is bf16 on a GPU that has it. Elsewhere it follows that config, whose default is fp32.
    """
    configured = _configured_precision()
    chosen = _mixed_precision(precision)
    if configured not in ("no", chosen):
        warnings.warn(
            f"run.precision is {precision}, so the Accelerate config's mixed_precision, "
            f"{configured}, is not used; to use it, pass --set run.precision={configured}",
            stacklevel=1,
        )
    if chosen == "fp16":
        warnings.warn(FP16_WARNING, stacklevel=1)
    return chosen


def computes_in_half(precision: str) -> bool:
    """Whether a recipe's `run.precision` means bf16 or fp16 on this machine."""
    return _mixed_precision(precision) != "no"


def _mixed_precision(precision: str) -> str:
    if precision == "fp32":
        return "no"
    if precision not in ("auto", "fastest"):
        return precision
    if precision == "fastest" and not torch.accelerator.is_available() and cpu_has_bf16():
        return "bf16"
    return "bf16" if gpu_has_bf16() else _configured_precision()


def _configured_precision() -> str:
    return os.environ.get("ACCELERATE_MIXED_PRECISION", "no")  # set by `accelerate launch`


def is_sharded_launch() -> bool:
    """Whether `accelerate launch` has asked for FSDP or DeepSpeed."""
    return any(os.environ.get(f"ACCELERATE_USE_{name}", "").lower() == "true" for name in ("FSDP", "DEEPSPEED"))


def connect_processes() -> PartialState:
    """Connects the processes of a run, if there are several, and returns their state."""
    # Unless it is told, Accelerate leaves CPU processes unconnected.
    return PartialState(cpu=not torch.accelerator.is_available())


@contextmanager
def reading_checkpoint(folder: Path) -> Iterator[None]:
    """Turns a failure to load this checkpoint into one line that names the true cause.

    A user who is told that a checkpoint is damaged will remove it, so a lack of memory or of
    permission must never be reported in that way.
    """
    try:
        yield
    except (MyT5Error, PermissionError):
        raise
    except Exception as error:  # each format and library has exceptions of its own
        if is_out_of_memory(error):
            raise out_of_memory_error(
                f"ran out of memory while loading {folder}; keep that checkpoint, and resume when more memory is free"
            ) from error
        raise damaged_checkpoint(folder, str(error) or type(error).__name__) from error


def damaged_checkpoint(folder: Path, reason: str) -> MyT5Error:
    """Makes the error for a checkpoint that cannot be resumed."""
    first_line = reason.strip().partition("\n")[0]
    return MyT5Error(f"{folder} is damaged ({first_line}); move it away to resume from the previous checkpoint")
