"""How a training run starts: its precision, its processes, and the checkpoint that it resumes."""

import errno
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch
from accelerate import PartialState

from myt5_hf.errors import MyT5Error
from myt5_hf.model.devices import FP16_WARNING, gpu_has_bf16

# Only CUDA has an exception of its own. The CPU's allocator, mmap and safetensors say it in words.
_OUT_OF_MEMORY = re.compile(
    "out of memory|can't allocate memory|cannot allocate memory|not enough memory|bad_alloc",
    re.IGNORECASE,
)


def choose_mixed_precision(precision: str) -> str:
    """Turns a recipe's `run.precision` into Accelerate's `mixed_precision`.

    Pass the result on even if it is "no", or Accelerate falls back on the user's config.
    `auto` is bf16 on a GPU that has it. Elsewhere it follows that config, whose default is fp32.
    """
    configured = os.environ.get("ACCELERATE_MIXED_PRECISION", "no")  # set by `accelerate launch`
    if precision == "fp32":
        chosen = "no"
    elif precision != "auto":
        chosen = precision
    elif gpu_has_bf16():
        chosen = "bf16"
    else:
        chosen = configured

    if configured not in ("no", chosen):
        warnings.warn(
            f"run.precision is {precision}, so the Accelerate config's mixed_precision, "
            f"{configured}, is not used; to use it, pass --set run.precision={configured}",
            stacklevel=1,
        )
    if chosen == "fp16":
        warnings.warn(FP16_WARNING, stacklevel=1)
    return chosen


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
        if _is_out_of_memory(error):
            raise MyT5Error(
                f"ran out of memory while loading {folder}; keep that checkpoint, and resume when more memory is free"
            ) from error
        raise damaged_checkpoint(folder, str(error) or type(error).__name__) from error


def damaged_checkpoint(folder: Path, reason: str) -> MyT5Error:
    """Makes the error for a checkpoint that cannot be resumed."""
    first_line = reason.strip().partition("\n")[0]
    return MyT5Error(f"{folder} is damaged ({first_line}); move it away to resume from the one before")


def _is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, (MemoryError, torch.OutOfMemoryError)):
        return True
    if isinstance(error, OSError) and error.errno == errno.ENOMEM:
        return True
    if _OUT_OF_MEMORY.search(str(error)):
        return True
    cause = error.__cause__ or error.__context__
    return cause is not None and _is_out_of_memory(cause)
