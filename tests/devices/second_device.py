"""The device that the checks compare with the CPU: the simulated one, or with `MYT5_TEST_DEVICE=cuda` a real GPU."""

import gc
import math
import os
from contextlib import contextmanager

import pytest
import torch
from accelerate.state import AcceleratorState
from safetensors.torch import load_file

IS_SIMULATED = os.environ.get("MYT5_TEST_DEVICE", "sim") == "sim"
if IS_SIMULATED:
    import simulated_device

    DEVICE = simulated_device.DEVICE
else:
    simulated_device = None
    DEVICE = torch.empty(0, device=os.environ["MYT5_TEST_DEVICE"]).device
CPU = torch.device("cpu")

needs_simulation = pytest.mark.skipif(not IS_SIMULATED, reason="only the simulated device counts its work")


@contextmanager
def machine_with(device):
    """Makes the commands find this device, and no other."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(torch.accelerator, "is_available", lambda: device != CPU)
        patch.setenv("ACCELERATE_TORCH_DEVICE", str(device))
        patch.setenv("ACCELERATE_USE_CPU", str(device == CPU))
        if IS_SIMULATED:  # safetensors knows only real devices
            patch.setattr("peft.utils.save_and_load.safe_load_file", lambda file, device: load_file(file))
        AcceleratorState._reset_state(reset_partial_state=True)
        try:
            yield
        finally:
            AcceleratorState._reset_state(reset_partial_state=True)


@contextmanager
def memory_limit(more_bytes):
    """Lets the device hold only so much more than it does now."""
    gc.collect()
    if IS_SIMULATED:
        simulated_device.memory.limit = simulated_device.memory.live + more_bytes
    else:
        torch.cuda.empty_cache()
        _, total = torch.cuda.mem_get_info()
        torch.cuda.set_per_process_memory_fraction((torch.cuda.memory_reserved() + more_bytes) / total)
    try:
        yield
    finally:
        if IS_SIMULATED:
            simulated_device.memory.limit = math.inf
        else:
            torch.cuda.set_per_process_memory_fraction(1.0)
