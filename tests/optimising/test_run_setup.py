"""The precision of a run, and what it says of a checkpoint that it cannot load."""

import errno
import warnings
from pathlib import Path

import pytest
import torch

from myt5_hf import MyT5Error
from myt5_hf.optimising import run_setup


@pytest.mark.parametrize(
    ("precision", "configured", "has_bf16", "chosen", "warns"),
    [
        ("fp32", "bf16", True, "no", True),
        ("fp32", "no", True, "no", False),
        ("bf16", "fp16", False, "bf16", True),
        ("bf16", "no", False, "bf16", False),
        ("auto", "no", False, "no", False),
        ("auto", "no", True, "bf16", False),
        ("auto", "bf16", False, "bf16", False),
        ("auto", "fp16", False, "fp16", True),
    ],
)
def test_the_recipe_decides_the_precision(monkeypatch, precision, configured, has_bf16, chosen, warns):
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", configured)
    monkeypatch.setattr(run_setup, "gpu_has_bf16", lambda: has_bf16)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert run_setup.choose_mixed_precision(precision) == chosen
    assert bool(caught) == warns


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (MemoryError(), "ran out of memory"),
        (torch.OutOfMemoryError("CUDA"), "ran out of memory"),
        (OSError(errno.ENOMEM, "mmap"), "ran out of memory"),
        (EOFError(), r"is damaged \(EOFError\)"),
    ],
)
def test_a_lack_of_memory_is_no_damage(error, message):
    with pytest.raises(MyT5Error, match=message), run_setup.reading_checkpoint(Path("step-1")):
        raise error


def test_torchs_own_failure_to_allocate_is_recognised():
    with pytest.raises(MyT5Error, match="ran out of memory"), run_setup.reading_checkpoint(Path("step-1")):
        torch.empty(1 << 60, dtype=torch.uint8)
