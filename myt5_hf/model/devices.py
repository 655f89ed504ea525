"""Devices, number types and memory."""

import platform
import warnings
from pathlib import Path
from typing import Any

import torch

from myt5_hf.errors import MyT5Error
from myt5_hf.process import describe_processor, reset_peak_resident, resident_mb

FP16_WARNING = (
    "T5 v1.1's activations outgrow the range of fp16, so its loss is widely reported to become NaN; use bf16 or fp32"
)
DTYPES = {"fp32": torch.float32, "bf16": torch.bfloat16, "fp16": torch.float16}
_BF16_PAYS_FROM_PARAMETERS = 50_000_000


def choose_device(name: str | None = None) -> torch.device:
    if name is None:
        return torch.accelerator.current_accelerator() if torch.accelerator.is_available() else torch.device("cpu")
    try:
        return torch.empty(0, device=name).device
    except (RuntimeError, AssertionError) as error:
        raise MyT5Error(f"cannot use the device {name}: {error}") from None


def choose_dtype(name: str, device: torch.device) -> torch.dtype:
    """`auto` is bf16 where the hardware computes in it, and fp32 elsewhere."""
    if name == "fp16":
        warnings.warn(FP16_WARNING, stacklevel=1)
    if name != "auto":
        return DTYPES[name]
    if device.type == "cuda":
        return torch.bfloat16 if gpu_has_bf16() else torch.float32
    cpu_info = Path("/proc/cpuinfo")
    native = device.type == "cpu" and cpu_info.exists() and "_bf16" in cpu_info.read_text()
    return torch.bfloat16 if native else torch.float32


def gpu_has_bf16() -> bool:
    return torch.cuda.is_available() and torch.cuda.is_bf16_supported(including_emulation=False)


def _cast(model: Any, dtype: torch.dtype) -> Any:
    """In fp16 the feed-forward outputs overflow, so they stay in fp32, as when transformers loads the model."""
    kept = set(model._keep_in_fp32_modules or ()) if dtype == torch.float16 else set()
    if not kept:
        return model.to(dtype)
    for name, parameter in model.named_parameters():
        if parameter.is_floating_point():
            parameter.data = parameter.data.to(torch.float32 if kept.intersection(name.split(".")) else dtype)
    return model


def synchronise(device: torch.device) -> None:
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def reset_peak_memory(device: torch.device) -> None:
    if device.type == "cuda":
        torch.cuda.reset_peak_memory_stats(device)
    else:
        reset_peak_resident()


def peak_memory_mb(device: Any) -> float | None:
    """Of tensors on a GPU, and otherwise of the whole process."""
    return torch.cuda.max_memory_allocated(device) / 1e6 if device.type == "cuda" else resident_mb(peak=True)


def describe_device(device: torch.device) -> str:
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    return f"{describe_processor()}, {torch.get_num_threads()} threads" if device.type == "cpu" else device.type


def prepare_for_inference(model: Any, device: str | None = None, dtype: str = "fp32", compile: bool = False) -> Any:
    chosen = choose_device(device)
    # A small model is bound by overheads, so `auto` has nothing to gain from rounding it.
    dtype = "fp32" if dtype == "auto" and model.num_parameters() < _BF16_PAYS_FROM_PARAMETERS else dtype
    model = _cast(model, choose_dtype(dtype, chosen)).to(chosen).eval()
    if compile:
        for block in (*model.get_encoder().block, *model.get_decoder().block):
            block.layer[-1].compile(dynamic=True)  # the feed-forward part: it has no cache to recompile for
    return model


def has_onednn() -> bool:
    available = torch.backends.mkldnn.is_available() and torch.backends.mkldnn.enabled
    return available and platform.machine().lower() in ("x86_64", "amd64")


def onednn_product(rows: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """As `linear`, without a gradient."""
    return torch.ops.mkldnn._linear_pointwise(rows, weight, None, "none", [], "")
