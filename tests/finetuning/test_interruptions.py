"""Runs that are extended, cut off while they save, or out of disk space."""

import json
import resource
import shutil
import signal
import tracemalloc
from contextlib import contextmanager

import pytest
from samples import ALL_SENTENCES, largest_difference, settings_flags, write_json_lines

from myt5_hf.finetuning.features import LazyOrder
from myt5_hf.finetuning.trainer import RecipeTrainer

pytestmark = pytest.mark.slow


@pytest.fixture
def finetune(cli, checkpoint, tmp_path):
    pairs = [{"input": text, "target": text[:4]} for text in ALL_SENTENCES]
    write_json_lines(tmp_path / "data/train.jsonl", pairs)
    write_json_lines(tmp_path / "data/validation.jsonl", pairs[:2])

    def run(name, *flags, fails=None):
        places = ["--model", checkpoint, "--data", tmp_path / "data", "--output", tmp_path / name]
        return cli("finetune", *places, *settings_flags(batch_size=4, dropout=0.1), *flags, fails=fails)

    return run


@pytest.mark.parametrize(("flag", "first", "whole", "step"), [("--max-steps", 3, 6, 6), ("--epochs", 1, 7, 21)])
def test_an_extended_run_has_the_weights_of_one_long_run(finetune, tmp_path, flag, first, whole, step):
    finetune("long", flag, whole)
    finetune("extended", flag, first)
    finetune("extended", flag, whole, "--resume")
    last = f"checkpoints/checkpoint-{step}"
    assert largest_difference(tmp_path / "long" / last, tmp_path / "extended" / last) == 0


@pytest.mark.parametrize("flags", [[], ["--lora"]], ids=["full", "lora"])
def test_a_run_resumes_from_any_file_of_a_checkpoint(finetune, tmp_path, flags):
    flags = ["--max-steps", 2, "--set", "run.validate_every_steps=1", *flags]
    finetune("whole", *flags)
    last = tmp_path / "whole/checkpoints/checkpoint-2"
    in_order = sorted(last.iterdir(), key=lambda file: (file.name == "trainer_state.json", file.stat().st_mtime_ns))
    for index, half_written in enumerate(in_order):
        folder = shutil.copytree(last.parent, tmp_path / f"cut-{index}/checkpoints") / last.name
        (folder / half_written.name).write_bytes(half_written.read_bytes()[: half_written.stat().st_size // 2])
        for unwritten in in_order[index + 1 :]:
            (folder / unwritten.name).unlink()
        finetune(f"cut-{index}", *flags, "--resume")
        assert largest_difference(last, folder) == 0, half_written.name


@contextmanager
def files_of_at_most(size):
    """Each library then fails as it does on a full disk, in its own way."""
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("size", [2_000_000, 6_000_000], ids=["weights", "optimiser"])
@pytest.mark.parametrize("job", ["finetune", "pretrain"])
def test_a_full_disk_is_named_and_the_run_resumes(cli, finetune, corpus, tmp_path, job, size):
    def run(steps, fails=None):
        flags = ["--max-steps", steps, "--resume", "--set", "optimiser.kind=adamw_scaled"]
        if job == "finetune":
            return finetune("run", *flags, fails=fails)
        places = ["--data", corpus, "--output", tmp_path / "run"]
        return cli("pretrain", "--recipe", "debug", "--byt5", *places, *flags, fails=fails)

    run(1)
    with files_of_at_most(size):
        said = run(2, fails="no space left").err
    assert "the last good checkpoint is" in said and "--resume" in said

    (tmp_path / "run/config.json").unlink()
    said = cli("generate", tmp_path / "run", "Hello", fails="has not finished; repeat that run's command with --resume")
    assert said.err.strip().endswith(("checkpoints/checkpoint-1", "checkpoints/step-0000001"))
    run(2)
    cli("generate", tmp_path / "run", "Hello", "--max-new-tokens", 2)


def test_a_long_run_does_not_list_its_order(finetune, monkeypatch):
    def stop(trainer, *_, **__):
        peaks.append(tracemalloc.get_traced_memory()[1])
        assert len(trainer.train_dataset) == 4 * 3_000_000
        raise OSError("stopped")

    peaks = []
    monkeypatch.setattr(RecipeTrainer, "training_step", stop)
    tracemalloc.start()
    try:
        finetune("run", "--max-steps", 3_000_000, fails="stopped")
    finally:
        tracemalloc.stop()
    assert peaks[0] < 30e6


def test_a_lazy_order_can_be_read_anywhere():
    order = LazyOrder(lambda: ([3 * step, 3 * step + 1, 3 * step + 2] for step in range(10**9)), 3, 100)
    assert [order[index] for index in (250, 240, 5, -1, 0)] == [250, 240, 5, 299, 0]
    assert list(order) == list(range(300))


@pytest.mark.parametrize(
    ("content", "flags", "form"),
    [
        (
            "lemma,form,features\nrennen,rannte,PST\n",
            ["--input-column", 1, "--input-column", 3, "--target-column", 2],
            "<lemma> <features>",
        ),
        ("rennen\trannte\n", ["--language-prefix", "--target-language", "de"], "de: <column 1>"),
        (
            "question,context,answer\nrennen?,rannte,rannte\n",
            ["--task", "qa_in_lang"],
            "question: <question> title:  context: <context>",
        ),
        ("text\nrennen rannte\n", ["--corrupt", "marks,typos"], "<text without marks, with typos>"),
    ],
)
def test_a_card_shows_the_form_of_the_inputs_and_none_of_them(cli, checkpoint, tmp_path, content, flags, form):
    (tmp_path / "a.csv").write_text(content)
    places = ["--model", checkpoint, "--data", tmp_path / "a.csv", "--output", tmp_path / "run"]
    cli("finetune", *places, "--max-steps", 1, "--set", "batch_size=1", *flags)
    card = (tmp_path / "run/README.md").read_text()
    assert f"text = {json.dumps(form)}" in card
    assert "rennen" not in card and "river" not in card
