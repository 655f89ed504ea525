"""Chooses a device and a number type, moves a model there, and measures the device."""

import platform
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING

import torch

from myt5_hf.errors import MyT5Error
from myt5_hf.process import describe_processor, reset_peak_resident, resident_mb

if TYPE_CHECKING:
    from transformers import PreTrainedModel

FP16_WARNING = (
    "T5 v1.1's activations outgrow the range of fp16, so its loss is widely reported to become NaN; use bf16 or fp32"
)
DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}

# A smaller model's time goes to overheads, so it gains nothing from bf16.
_FEWEST_PARAMETERS_FOR_BF16 = 50_000_000
_CPU_INFO = Path("/proc/cpuinfo")


def prepare_for_inference(
    model: "PreTrainedModel",
    device: str | None = None,
    dtype: str = "fp32",
    compile: bool = False,
) -> "PreTrainedModel":
    """Moves a model to a device and number type, and turns its dropout off.

    `compile` compiles the layers that scoring uses. For a model with any compiled layer, generation
    replays its step as a graph.
    """
    chosen_device = choose_device(device)
    if dtype == "auto" and model.num_parameters() < _FEWEST_PARAMETERS_FOR_BF16:
        dtype = "fp32"
    model = _cast(model, choose_dtype(dtype, chosen_device))
    model = model.to(chosen_device).eval()
    avoid_faulty_attention(model)
    if compile:
        for block in (*model.get_encoder().block, *model.get_decoder().block):
            # Only the feed-forward layer: it has no growing cache to recompile for.
            block.layer[-1].compile(dynamic=True)
    return model


def avoid_faulty_attention(model: "PreTrainedModel") -> None:
    """On MPS, some versions of torch compute SDPA wrongly for the transposed queries of transformers' layers."""
    if model.device.type != "mps":
        return
    for stack in (model, model.get_encoder(), model.get_decoder()):  # each has a config of its own
        stack.config._attn_implementation = "eager"


@contextmanager
def without_cudnn_attention() -> Iterator[None]:
    """Keeps SDPA to its other back ends. cuDNN builds a plan for each new shape, and so for nearly each token."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        if was_enabled:  # otherwise it may be another thread's to restore
            torch.backends.cuda.enable_cudnn_sdp(True)


def product_dtype(device: torch.device, usual: torch.dtype = torch.float32) -> torch.dtype:
    """The number type of matrix products on this device: autocast's if that is on."""
    if torch.is_autocast_enabled(device.type):
        return torch.get_autocast_dtype(device.type)
    return usual


def in_product_precision(states: torch.Tensor) -> torch.Tensor:
    """Converts once what autocast would convert for each layer that reads it."""
    return states.to(product_dtype(states.device, states.dtype))


def _cast(model: "PreTrainedModel", dtype: torch.dtype) -> "PreTrainedModel":
    """Converts the weights. In fp16 the feed-forward outputs would overflow, so they stay in fp32."""
    kept_in_fp32 = set(model._keep_in_fp32_modules or ())
    if dtype != torch.float16 or not kept_in_fp32:
        return model.to(dtype)
    for name, parameter in model.named_parameters():
        if not parameter.is_floating_point():
            continue
        if kept_in_fp32.intersection(name.split(".")):
            parameter.data = parameter.data.to(torch.float32)
        else:
            parameter.data = parameter.data.to(dtype)
    return model


def choose_device(name: str | None = None) -> torch.device:
    """The named device, once it is seen to work. By default, an accelerator if there is one."""
    if name is None:
        if torch.accelerator.is_available():
            return torch.accelerator.current_accelerator()
        return torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise MyT5Error(f"cannot use the device {name}: {error}") from None


def choose_dtype(name: str, device: torch.device) -> torch.dtype:
    """The named number type. `auto` is bf16 where the hardware computes in it, and otherwise fp32."""
    if name == "fp16":
        warnings.warn(FP16_WARNING, stacklevel=1)
    if name != "auto":
        return DTYPES[name]
    if device.type == "cuda" and gpu_has_bf16():
        return torch.bfloat16
    if device.type == "cpu" and cpu_has_bf16():
        return torch.bfloat16
    return torch.float32


@cache
def cpu_has_bf16() -> bool:
    """Whether the processor is known to compute in bf16 without emulating it."""
    return _CPU_INFO.exists() and "_bf16" in _CPU_INFO.read_text()


def gpu_has_bf16() -> bool:
    """Whether there is a CUDA GPU that computes in bf16 without emulating it."""
    return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)


def synchronise(device: torch.device) -> None:
    """Waits until the device has done all the work that it was given."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def reset_peak_memory(device: torch.device) -> None:
    """Starts the measurement of `peak_memory_mb` again."""
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        reset_peak_resident()


def peak_memory_mb(device: torch.device) -> float | None:
    """The most memory used so far: by tensors on a GPU, and otherwise by the whole process."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 1e6
    return resident_mb(peak=True)


def describe_device(device: torch.device) -> str:
    """The hardware's name, to go with a measurement."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type == "cpu":
        return f"{describe_processor()}, {torch.get_num_threads()} threads"
    return device.type


def has_onednn() -> bool:
    """Whether `onednn_product` can be used on this processor."""
    available = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    return available and platform.machine().lower() in ("x86_64", "amd64")


def onednn_product(rows: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Computes `linear(rows, weight)` with oneDNN, without a gradient."""
    return torch.ops.mkldnn._linear_pointwise(rows, weight, None, "none", [], "")
