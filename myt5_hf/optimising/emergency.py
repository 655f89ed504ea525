"""Saves a checkpoint from one process, after an error that the others may know nothing of."""

import shutil
import time
from collections.abc import Callable
from pathlib import Path

import torch
from accelerate import Accelerator
from accelerate.utils import SCALER_NAME

from myt5_hf.files.outputs import PARTIAL_SUFFIX, flush_to_disk

_LONGEST_SAVE_SECONDS = 1800


def save_alone(final: Path, accelerator: Accelerator, write: Callable[[Path], None]) -> None:
    """Lets `write` fill a hidden folder, which then becomes `final`. The other processes' random state is lost.

    This process must have the whole model.
    """
    partial = final.with_name(f".{final.name}.single{PARTIAL_SUFFIX}")
    try:
        partial.mkdir(parents=True)
    except FileExistsError:
        # Another process is saving, and a launcher would kill it as soon as this one ends.
        deadline = time.monotonic() + _LONGEST_SAVE_SECONDS
        while partial.exists() and time.monotonic() < deadline:
            time.sleep(0.2)
        return
    try:
        if final.exists():
            return
        write(partial)
        if accelerator.scaler is not None:
            torch.save(accelerator.scaler.state_dict(), partial / SCALER_NAME)
        flush_to_disk(partial)
        partial.rename(final)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
