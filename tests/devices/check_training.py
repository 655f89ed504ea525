"""Fine-tuning, pretraining and scoring on a second device: the CPU's results, within its memory, without waiting."""

import json
from itertools import pairwise

import pytest
import torch
from samples import ALL_SENTENCES, largest_difference, settings_flags, write_json_lines
from second_device import CPU, DEVICE, machine_with, memory_limit, needs_simulation, simulated_device

from myt5_hf import create_model
from myt5_hf.finetuning.trainer import RecipeTrainer
from myt5_hf.optimising.optimisers import OPTIMISERS, parameter_groups
from myt5_hf.pretraining import run as pretraining_run

# The tiny model's weights, gradients and Adafactor take about 9 MB, and a long example about 8 MB more.
LONG_TEXTS = [f"{number} {'-'.join('qxzj' * 20)}" for number in range(8)]
TIGHT_BYTES = 40_000_000


@pytest.fixture
def finetune(cli, checkpoint, tmp_path):
    def run(name, device, *flags, texts=None, steps=2, fails=None):
        pairs = [{"input": text, "target": text[:5]} for text in texts or [text[:9] for text in ALL_SENTENCES]]
        write_json_lines(tmp_path / "data/train/de.jsonl", pairs)
        write_json_lines(tmp_path / "data/validation/de.jsonl", pairs[:3])
        settings = settings_flags(batch_size=8, dropout=0, run__precision="fp32")
        places = ["--model", checkpoint, "--data", tmp_path / "data", "--output", tmp_path / name]
        with machine_with(device):
            return cli("finetune", "--task", "pairs", *places, "--max-steps", steps, *settings, *flags, fails=fails)

    return run


@pytest.fixture
def pretrain(cli, checkpoint, corpus, tmp_path):
    def run(name, device, *flags, steps=2):
        places = ["--init-from", checkpoint, "--data", corpus, "--output", tmp_path / name, "--languages", "eng_Latn"]
        settings = settings_flags(optimiser__kind="adafactor", optimiser__learning_rate=1e-3, batch_size=8)
        with machine_with(device):
            return cli("pretrain", "--recipe", "debug", *places, "--max-steps", steps, *settings, *flags)

    return run


def results(folder):
    return json.loads((folder / "results.json").read_text())


def counts_between_calls(monkeypatch, owner, name):
    """Gives a function that lists the synchronisations from each call of a method to the next."""
    starts = []
    original = getattr(owner, name)

    def noted(*arguments, **options):
        starts.append(len(simulated_device.synchronisations))
        return original(*arguments, **options)

    monkeypatch.setattr(owner, name, noted)
    return lambda: [simulated_device.synchronisations[start:end] for start, end in pairwise(starts)]


@pytest.mark.parametrize("flags", [[], ["--lora"]], ids=["full", "lora"])
def test_fine_tuning_gives_the_cpus_weights_and_scores(finetune, tmp_path, flags):
    for name, device in (("cpu", CPU), ("device", DEVICE)):
        finetune(name, device, *flags, "--set", "run.micro_batch_size=4")
    assert largest_difference(tmp_path / "cpu", tmp_path / "device") < 1e-4
    assert results(tmp_path / "cpu")["validation"] == results(tmp_path / "device")["validation"]


def test_pretraining_gives_the_cpus_weights_also_after_resuming(pretrain, tmp_path):
    flags = settings_flags(objective__kind="prefix_lm")
    pretrain("cpu", CPU, *flags, steps=3)
    pretrain("device", DEVICE, *flags, steps=2)
    pretrain("device", DEVICE, *flags, "--resume", steps=3)
    assert largest_difference(tmp_path / "cpu", tmp_path / "device") < 1e-4


def test_repair_with_muon_gives_the_cpus_loss(pretrain, tmp_path):
    flags = settings_flags(objective__kind="repair", optimiser__kind="muon")
    pretrain("cpu", CPU, *flags)
    pretrain("device", DEVICE, *flags)
    on_cpu, on_device = (results(tmp_path / name)["validation"]["loss"] for name in ("cpu", "device"))
    assert on_device == pytest.approx(on_cpu, rel=1e-3)


@needs_simulation
@pytest.mark.parametrize("command", ["finetune", "pretrain"])
def test_the_flag_chooses_between_the_cpu_and_the_device(finetune, pretrain, command):
    run = finetune if command == "finetune" else pretrain
    for name, device in (("cpu", CPU), ("device", DEVICE)):
        simulated_device.kernels.clear()
        run(name, DEVICE, "--device", device, steps=1)
        assert ("gelu_backward" in simulated_device.kernels) == bool(simulated_device.kernels) == (device == DEVICE)


def test_bf16_stays_near_fp32(pretrain, tmp_path):
    for precision in ("fp32", "bf16"):
        pretrain(precision, DEVICE, "--set", f"run.precision={precision}", steps=1)
    exact, half = (results(tmp_path / name)["validation"]["loss"] for name in ("fp32", "bf16"))
    assert exact != half == pytest.approx(exact, rel=0.01)


def test_bpeb_is_the_cpus(cli, checkpoint, parallel_folder):
    command = ["bpeb", "--model", checkpoint, "--flores", parallel_folder, "--json", "--no-cache", "--device"]
    on_cpu, on_device = (json.loads(cli(*command, device).out)["languages"] for device in (CPU, DEVICE))
    for language, figures in on_cpu.items():
        assert on_device[language]["bpeb"] == pytest.approx(figures["bpeb"], rel=1e-4)


@needs_simulation
def test_a_fine_tuning_step_of_four_passes_waits_once(finetune, monkeypatch):
    waits = counts_between_calls(monkeypatch, RecipeTrainer, "training_step")
    finetune("run", DEVICE, "--set", "run.micro_batch_size=2", steps=2)
    assert list(map(len, waits())) == [1], waits()


@needs_simulation
def test_a_pretraining_step_of_four_passes_waits_twice(pretrain, monkeypatch):
    waits = counts_between_calls(monkeypatch, pretraining_run, "train_step")
    pretrain("run", DEVICE, *settings_flags(run__micro_batch_size=2, objective__kind="prefix_lm"), steps=2)
    assert list(map(len, waits())) == [2], waits()


def stepped_model(kind, device, layers):
    """A model after three steps, with gradients that are the same on each device."""
    torch.manual_seed(0)
    model = create_model("tiny", "utf8", num_layers=layers).to(device)
    optimiser = OPTIMISERS[kind](parameter_groups(kind, model, 0.1), 0.01)
    for _ in range(3):
        for parameter in model.parameters():
            parameter.grad = torch.randn(parameter.shape).to(device)
        if simulated_device:
            simulated_device.kernels.clear()
        optimiser.step()
    return model


@pytest.mark.parametrize("kind", OPTIMISERS)
def test_the_optimisers_take_the_cpus_steps(kind):
    on_cpu, on_device = (stepped_model(kind, device, 2).cpu().state_dict() for device in (CPU, DEVICE))
    in_bf16 = {"atol": 1e-3, "rtol": 0} if kind == "muon" else {}
    torch.testing.assert_close(on_device, on_cpu, **in_bf16)


@needs_simulation
@pytest.mark.parametrize("kind", OPTIMISERS)
def test_the_optimisers_start_no_more_kernels_for_more_layers(kind):
    counts = []
    for layers in (1, 3):
        stepped_model(kind, DEVICE, layers)
        counts.append(len(simulated_device.kernels))
    assert counts[0] == counts[1]


@needs_simulation
@pytest.mark.parametrize("command", ["finetune", "pretrain"])
def test_a_run_fits_itself_to_the_memory_or_tries_again(finetune, pretrain, tmp_path, command):
    def run(name, device, *flags):
        if command == "finetune":
            return finetune(name, device, *flags, texts=LONG_TEXTS, steps=1).err
        return pretrain(name, device, *flags, "--set", "objective.input_length=128", steps=1).err

    assert "memory" not in run("roomy", CPU).replace(str(tmp_path), "")
    with memory_limit(TIGHT_BYTES):
        printed = run("planned", DEVICE)
    assert "memory: to fit into" in printed and "ran out" not in printed
    with memory_limit(TIGHT_BYTES):
        printed = run("misled", DEVICE, "--set", "run.memory_gb=10")
    assert "trying again with micro-batches of 4" in printed, printed
    for name in ("planned", "misled"):
        assert largest_difference(tmp_path / "roomy", tmp_path / name) < 1e-4


@needs_simulation
def test_an_example_that_cannot_fit_is_an_error_that_names_the_settings(finetune):
    with memory_limit(12_000_000):
        printed = finetune("run", DEVICE, texts=[LONG_TEXTS[0] * 8], fails="single example of")
    assert "this run needs about" in printed.err and "lower max_input_tokens" in printed.err
