"""Fitting a run to the memory. `devices/check_training.py` runs under a real limit."""

import pickle

import pytest
import torch
from samples import largest_difference, settings_flags, two_processes, write_json_lines

from myt5_hf import load_model
from myt5_hf.errors import MyT5Error
from myt5_hf.finetuning.fitted_trainer import dealt_to_processes
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.model.creating import create_config
from myt5_hf.optimising import memory, run_setup
from myt5_hf.optimising.memory import MemoryNeeds
from myt5_hf.optimising.micro_batches import Lengths, fit_to_memory
from myt5_hf.pretraining import run as pretraining_run
from myt5_hf.pretraining.data_feed import Prefetcher
from myt5_hf.pretraining.recipe import load_pretraining_recipe

LONGEST = Lengths(1024, 512)
GPU = torch.device("cuda")


@pytest.fixture(scope="module")
def small():
    return MemoryNeeds(create_config("small"), "adafactor", half=True, dropout=True)


def planned(needs, gigabytes, *overrides, device=GPU):
    settings = load_finetuning_recipe("pairs", [f"run.memory_gb={gigabytes}", *overrides]).run
    return fit_to_memory(settings, settings.micro_batch_size, needs, LONGEST, device, "use a smaller model")


def test_long_examples_get_smaller_passes_than_short_ones(small):
    plan = planned(small, 16)
    assert (plan.size(LONGEST), plan.size(Lengths(512, 256)), plan.size(Lengths(30, 30))) == (3, 8, 16)
    assert not plan.checkpointing and "micro-batches hold 3 of the longest examples" in plan.summary[0]


def test_checkpointing_comes_on_only_when_it_is_needed(small):
    assert planned(small, 8).checkpointing and "gradient checkpointing is on" in planned(small, 8).summary[0]
    roomy = planned(small, 80)
    assert (roomy.size(LONGEST), roomy.checkpointing, roomy.summary) == (16, False, [])


def test_what_the_user_has_set_is_kept(small):
    plan = planned(small, 16, "run.micro_batch_size=16")
    assert (plan.size(LONGEST), plan.checkpointing) == (16, True)
    plan = planned(small, 8, "run.gradient_checkpointing=false")
    assert (plan.size(LONGEST), plan.checkpointing) == (1, False)


def test_only_the_users_own_files_count_as_set(tmp_path):
    assert "micro_batch_size" in load_pretraining_recipe("small").run.automatic
    (tmp_path / "mine.yaml").write_text("base: small\nrun: {micro_batch_size: 16, precision: bf16}")
    assert load_pretraining_recipe({"base": str(tmp_path / "mine.yaml")}).run.automatic == ["gradient_checkpointing"]


def test_a_cpu_refuses_what_cannot_fit_and_a_gpu_tries(small):
    with pytest.raises(MyT5Error, match=r"needs about 3\.\d GB of memory, and 2\.0 GB are free; use a smaller model"):
        planned(small, 2, device=torch.device("cpu"))
    with pytest.warns(UserWarning, match="needs about"):
        assert planned(small, 2).size(LONGEST) == 1


def test_a_program_that_catches_torchs_error_catches_ours(small):
    plan = planned(small, 80, "run.micro_batch_size=1", "run.gradient_checkpointing=true")
    with pytest.raises(torch.OutOfMemoryError, match="a single example") as caught:
        plan.shrink(LONGEST, "use a smaller model")
    copy = pickle.loads(pickle.dumps(caught.value))
    assert isinstance(copy, MyT5Error) and str(copy) == str(caught.value)


def test_a_containers_limit_counts(tmp_path, monkeypatch):
    (tmp_path / "memory.max").write_text("5000\n")
    (tmp_path / "memory.stat").write_text("anon 1000\nfile 3000\n")
    monkeypatch.setattr(memory, "_CONTROL_GROUPS", [(tmp_path, "memory.max", "anon")])
    monkeypatch.setenv("LOCAL_WORLD_SIZE", "2")
    assert memory.free_bytes(torch.device("cpu")) == 2000
    (tmp_path / "memory.max").write_text("max\n")
    assert memory.free_bytes(torch.device("cpu")) > 10**6


@pytest.mark.parametrize(("overrides", "expected"), [([], "no"), (["run.precision=bf16"], "bf16")])
def test_a_gpu_without_bf16_pretrains_in_fp32_unless_asked(monkeypatch, overrides, expected):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: False)
    recipe = pretraining_run._with_usable_precision(load_pretraining_recipe("small", overrides))
    assert run_setup.choose_mixed_precision(recipe.run.precision) == expected


def test_no_kernel_is_fetched_unless_asked_for(checkpoint):
    from transformers import AutoModelForSeq2SeqLM

    assert not load_model(checkpoint).use_kernels
    assert not AutoModelForSeq2SeqLM.from_pretrained(checkpoint).use_kernels
    assert load_model(checkpoint, use_kernels=True).use_kernels


def test_processes_take_turns_at_a_sorted_batch():
    assert dealt_to_processes(list(range(8)), 8, processes=2, micro_batch_size=2) == [0, 1, 4, 5, 2, 3, 6, 7]


def test_prefetching_keeps_the_order_and_raises_at_the_failing_step():
    prefetcher = Prefetcher(lambda step: 6 // (3 - step), last_step=5)
    assert [prefetcher.take(1), prefetcher.take(2)] == [3, 6]
    with pytest.raises(ZeroDivisionError):
        prefetcher.take(3)


SECOND_PROCESS_RUNS_OUT = """
import os, sys, torch
from transformers import Trainer
from myt5_hf.cli.main import main
training_step = Trainer.training_step
def step(trainer, *arguments):
    if (os.environ["RANK"], trainer.state.global_step) == ("1", 2):
        raise torch.OutOfMemoryError("out of memory")
    return training_step(trainer, *arguments)
Trainer.training_step = step
sys.stderr = open(f"{sys.argv[-1]}.{os.environ['RANK']}.log", "w", buffering=1)
sys.exit(main(sys.argv[1:]))
"""


@pytest.mark.slow
def test_of_several_processes_the_one_that_runs_out_saves(cli, checkpoint, tmp_path):
    data = write_json_lines(tmp_path / "train.jsonl", [{"input": f"a{n}", "target": f"b{n}"} for n in range(8)])
    command = ["finetune", "--task", "pairs", "--model", checkpoint, "--data", data, "--max-steps", 4]
    command += [*settings_flags(batch_size=8, dropout=0), "--output"]
    (tmp_path / "script.py").write_text(SECOND_PROCESS_RUNS_OUT)
    with pytest.raises(AssertionError, match="ChildFailedError"):
        two_processes(tmp_path / "script.py", *command, tmp_path / "stopped")
    printed = (tmp_path / "stopped.1.log").read_text()
    assert "step 2 is saved; run it again with --resume --set run.micro_batch_size=2" in printed
    assert "resuming from step 2" in cli(*command, tmp_path / "stopped", "--resume").err
    cli(*command, tmp_path / "whole")
    assert largest_difference(tmp_path / "whole", tmp_path / "stopped") < 1e-5
