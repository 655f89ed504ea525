"""How a training run starts: its device, its precision, its processes, and the checkpoint that it resumes."""

import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

import torch
from accelerate import PartialState
from accelerate.state import AcceleratorState
from accelerate.utils import parse_flag_from_env

from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.model.devices import FP16_WARNING, choose_device, cpu_has_bf16, gpu_has_bf16, without_cudnn_attention
from myt5_hf.model.out_of_memory import is_out_of_memory, out_of_memory_error
from myt5_hf.optimising.fused_layers import has_narrow_shape
from myt5_hf.process import environment_with

_USE_CPU = "ACCELERATE_USE_CPU"


@contextmanager
def training_on(name: str | None, config: Mapping[str, object]) -> Iterator[None]:
    """Makes Accelerate and Trainer take the named device until the block ends. `config` is the model's.

    Without a name they take a GPU if there is one. But on a Mac a narrow model trains on the CPU's fast layers.
    """
    if name is None and choose_device().type == "mps" and has_narrow_shape(config):
        show(["this model is small, so it trains on the CPU's fast layers; --device mps takes the GPU"])
        name = "cpu"
    with without_cudnn_attention():
        if name is None:
            yield
            return
        AcceleratorState._reset_state(reset_partial_state=True)  # or an earlier run's device would stay
        try:
            with environment_with(_accelerate_settings(name)):
                yield
        finally:
            AcceleratorState._reset_state(reset_partial_state=True)


def _accelerate_settings(name: str) -> dict[str, str]:
    device = choose_device(name)
    is_one_of_several = int(os.environ.get("WORLD_SIZE", 1)) > 1
    if is_one_of_several and ":" in name:
        raise MyT5Error(f"each process has a device of its own, so pass --device {device.type}, without a number")
    settings = {_USE_CPU: str(device.type == "cpu")}
    if not is_one_of_several:
        settings["ACCELERATE_TORCH_DEVICE"] = str(device)
    return settings


def trains_on_cpu() -> bool:
    """Whether there is no GPU, or `training_on` or `accelerate launch` has chosen the CPU."""
    return _was_cpu_chosen() or not torch.accelerator.is_available()


def _was_cpu_chosen() -> bool:
    return parse_flag_from_env(_USE_CPU)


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
    if precision == "fastest" and trains_on_cpu() and cpu_has_bf16():
        return "bf16"
    return "bf16" if gpu_has_bf16() and not _was_cpu_chosen() else _configured_precision()


def _configured_precision() -> str:
    return os.environ.get("ACCELERATE_MIXED_PRECISION", "no")  # set by `accelerate launch`


def is_sharded_launch() -> bool:
    """Whether `accelerate launch` has asked for FSDP or DeepSpeed."""
    return any(os.environ.get(f"ACCELERATE_USE_{name}", "").lower() == "true" for name in ("FSDP", "DEEPSPEED"))


def connect_processes() -> PartialState:
    """Connects the processes of a run, if there are several, and returns their state."""
    # Unless it is told, Accelerate leaves CPU processes unconnected.
    return PartialState(cpu=trains_on_cpu())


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
