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


@pytest.mark.parametrize(
    ("found", "name", "width", "on_cpu"),
    [("mps", None, 256, True), ("mps", None, 1472, False), ("mps", "mps", 256, False), ("cuda", None, 256, False)],
)
def test_a_mac_trains_a_narrow_model_on_its_cpu_unless_told(monkeypatch, found, name, width, on_cpu):
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: True)
    monkeypatch.setattr(run_setup, "choose_device", lambda name=None: torch.device(name or found))
    with run_setup.training_on(name, {"model_type": "t5", "d_model": width}):
        assert run_setup.trains_on_cpu() == on_cpu
        assert not torch.backends.cuda.cudnn_sdp_enabled()
    assert not run_setup.trains_on_cpu() and torch.backends.cuda.cudnn_sdp_enabled()


def test_the_cpu_beside_a_gpu_does_not_get_the_gpus_precision(monkeypatch):
    monkeypatch.setattr(run_setup, "gpu_has_bf16", lambda: True)
    for has_bf16, fastest in ((False, "no"), (True, "bf16")):
        monkeypatch.setattr(run_setup, "cpu_has_bf16", lambda answer=has_bf16: answer)
        with run_setup.training_on("cpu", {}):
            assert [run_setup.choose_mixed_precision(name) for name in ("auto", "fastest")] == ["no", fastest]


def test_a_device_that_is_not_there_is_refused(cli, checkpoint, corpus, tmp_path):
    for command in (["pretrain", "--recipe", "debug"], ["adapt", checkpoint], ["finetune", "--model", checkpoint]):
        cli(
            *command,
            "--data",
            corpus,
            "--output",
            tmp_path / "run",
            "--device",
            "cuda:99",
            fails="cannot use the device",
        )
    assert not (tmp_path / "run").exists()
