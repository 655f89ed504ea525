"""No run loses work or saves a broken model, and the recipe's batch is the batch."""

import json
import shutil

import pytest
import torch
import transformers
from accelerate import PartialState
from accelerate.state import AcceleratorState
from safetensors.torch import save_file
from samples import (
    ALL_SENTENCES,
    LEARNED,
    ROOT,
    edit_json,
    largest_difference,
    learned_loss,
    settings_flags,
    two_processes,
    weights,
    write_json_lines,
)

from myt5_hf import load_model
from myt5_hf.files.outputs import is_empty
from myt5_hf.finetuning import run as finetuning_run
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.optimising.schedules import learning_rate

pytestmark = pytest.mark.slow


@pytest.fixture
def data(tmp_path):
    pairs = [{"input": text[:9], "target": text[: 3 + 2 * index]} for index, text in enumerate(ALL_SENTENCES)]
    write_json_lines(tmp_path / "data/train/de.jsonl", pairs)
    return tmp_path / "data"


@pytest.fixture
def finetune(data, checkpoint):
    def command(output, *more, model=checkpoint, steps=4):
        settings = settings_flags(batch_size=8, run__validate_every_steps=2, run__log_every_steps=1, dropout=0)
        start = ["finetune", "--task", "pairs", "--model", model, "--data", data, "--output", output]
        return [*start, "--max-steps", steps, *settings, *more]

    return command


@pytest.fixture
def pretrain(corpus, checkpoint):
    def command(output, *more):
        return ["pretrain", "--recipe", "debug", "--data", corpus, "--byte-maps", checkpoint, "--output", output, *more]

    return command


def history(run, step, key):
    entries = json.loads((run / f"checkpoints/checkpoint-{step}/trainer_state.json").read_text())["log_history"]
    return [entry[key] for entry in entries if key in entry]


def test_resuming_keeps_an_edited_card_and_renews_an_untouched_one(cli, pretrain, tmp_path):
    card = tmp_path / "README.md"
    cli(*pretrain(tmp_path, "--max-steps", 1))
    cli(*pretrain(tmp_path, "--max-steps", 2, "--resume"))
    assert "for 2 steps" in card.read_text()
    card.write_text(edited := card.read_text().replace("library_name", "license: mit\nlibrary_name"))
    assert "kept your" in cli(*pretrain(tmp_path, "--max-steps", 3, "--resume")).err
    assert card.read_text() == edited and "for 3 steps" in (tmp_path / "README.generated.md").read_text()


def test_without_its_checkpoints_a_run_is_not_overwritten(cli, pretrain, finetune, tmp_path):
    for command, run, pattern in ((pretrain, tmp_path / "a", "step-*"), (finetune, tmp_path / "b", "checkpoint-*")):
        cli(*command(run))
        for folder in run.glob(f"checkpoints/{pattern}"):
            shutil.rmtree(folder)
        before = {file: file.read_bytes() for file in run.iterdir() if file.is_file()}
        cli(*command(run, "--resume"), fails="resuming would overwrite it")
        assert all(file.read_bytes() == content for file, content in before.items())
    (tmp_path / "a/model.safetensors").unlink()
    cli(*pretrain(tmp_path / "a", "--resume"), fails="was trained to step 10, but its checkpoints are gone")
    cli(*finetune(tmp_path / "a", "--resume"), fails="it is a pretraining run")


def test_an_earlier_checkpoint_does_not_replace_a_later_model(cli, pretrain, tmp_path):
    cli(*pretrain(tmp_path))
    shutil.rmtree(tmp_path / "checkpoints/step-0000010")
    cli(*pretrain(tmp_path, "--resume", "--max-steps", 6), fails="resuming would overwrite it")
    cli(*pretrain(tmp_path, "--resume"))


@pytest.mark.parametrize("saves_every", [1, 500])
def test_a_diverging_run_fails_and_keeps_only_sound_weights(cli, finetune, pretrain, tok, tmp_path, saves_every):
    flags = settings_flags(optimiser__learning_rate=1e6, run__log_every_steps=50)
    saving = settings_flags(run__validate_every_steps=saves_every)
    cli(*finetune(tmp_path / "a", *flags, *saving, steps=20), fails="not finite")
    assert not (tmp_path / "a/model.safetensors").exists()
    kept = list(tmp_path.glob("a/checkpoints/checkpoint-*"))
    assert bool(kept) == (saves_every == 1)
    assert all(torch.isfinite(torch.tensor(learned_loss(load_model(folder), tok))) for folder in kept)
    cli(*pretrain(tmp_path / "b", "--max-steps", 1, "--set", "optimiser.learning_rate=1e30"), fails="nothing was saved")


def test_a_run_belongs_to_its_base_models_weights_not_their_name(cli, finetune, checkpoint, learned, tmp_path):
    first, other = (
        shutil.copytree(source, tmp_path / name / "model") for source, name in ((checkpoint, "a"), (learned, "b"))
    )
    cli(*finetune(tmp_path / "run", model=first))
    cli(*finetune(tmp_path / "run", "--resume", model=other), fails="model's weights: was")
    cli(*finetune(tmp_path / "run", "--resume", model=first.rename(tmp_path / "moved")))


def test_a_moved_run_still_ends_on_its_best_checkpoint(cli, finetune, data, tmp_path):
    write_json_lines(data / "validation/de.jsonl", [{"input": "a", "target": "ж"}])  # all score 0, so the first is best
    cli(*finetune(tmp_path / "run"))
    moved = (tmp_path / "run").rename(tmp_path / "moved")
    assert json.loads(cli(*finetune(moved, "--resume", "--json")).out)["best_step"] == 2
    assert largest_difference(moved, moved / "checkpoints/checkpoint-2") == 0


def test_init_from_expands_variables_and_records_the_true_size(cli, pretrain, checkpoint, tmp_path, monkeypatch):
    monkeypatch.setenv("MODELS", str(checkpoint.parent))
    arguments = pretrain(
        tmp_path, "--init-from", "${MODELS}/tiny", "--max-steps", 1, "--set", "model.size=large", "--json"
    )
    output = cli(*arguments)
    assert json.loads(output.out)["recipe"]["model"]["size"] == "tiny" and "model.size is large, but" in output.err


def test_a_setting_that_a_run_predates_counts_as_its_default(cli, pretrain, tmp_path):
    cli(*pretrain(tmp_path, "--max-steps", 1))
    (tmp_path / "run.json").unlink()
    state = tmp_path / "checkpoints/step-0000001/training_state.json"
    identity = json.loads(state.read_text())["identity"]
    del identity["z_loss"], identity["optimiser"]["weight_decay"]
    edit_json(state, identity=identity)
    cli(*pretrain(tmp_path, "--resume", "--set", "z_loss=0"), fails="z_loss: was 0.0001, is 0.0")
    cli(*pretrain(tmp_path, "--resume", "--max-steps", 2))


def test_the_charset_flag_is_not_taken_for_the_byt5_baseline(cli, corpus, tmp_path):
    arguments = ["pretrain", "--recipe", "debug", "--data", corpus, "--max-steps", 1, "--output"]
    printed = cli(*arguments, tmp_path / "a", "--encoding", "utf8").err
    assert "still trains on MYTE" in printed and "as MYTE with the inventory myte-204-v1" in printed
    printed = cli(*arguments, tmp_path / "b", "--byt5", "--charset", "utf8").err
    assert "still trains" not in printed and not (tmp_path / "b/byte_maps.json").exists()
    cli(*arguments, tmp_path / "c", "--encoding", "myte", fails="--byt5 trains the ByT5 twin")


def test_accumulating_does_not_change_the_update(cli, finetune, tmp_path):
    cli(*finetune(tmp_path / "whole"))
    cli(*finetune(tmp_path / "parts", "--set", "run.micro_batch_size=2"))
    for key in ("loss", "grad_norm"):
        assert history(tmp_path / "parts", 4, key) == pytest.approx(history(tmp_path / "whole", 4, key), rel=1e-4)
    assert largest_difference(tmp_path / "whole", tmp_path / "parts") < 1e-5


def test_more_visible_gpus_do_not_multiply_the_batch(cli, finetune, tmp_path, monkeypatch):
    cli(*finetune(tmp_path / "one"))
    arguments_class = transformers.Seq2SeqTrainingArguments
    set_up = arguments_class.__post_init__

    def with_eight_gpus(arguments):
        set_up(arguments)
        arguments._n_gpu = 8

    monkeypatch.setattr(arguments_class, "__post_init__", with_eight_gpus)
    assert "8 GPUs are visible and one is used" in cli(*finetune(tmp_path / "eight")).err
    assert largest_difference(tmp_path / "one", tmp_path / "eight") == 0


@pytest.mark.parametrize("way", ["ddp", "fsdp", "fsdp with the layers for GPUs"])
def test_two_processes_train_and_score_as_one(cli, finetune, learned, data, tmp_path, monkeypatch, way):
    script = ["-m", "myt5_hf"] if way == "ddp" else [ROOT / "tests/sharded.py"]
    right = [{"input": text, "target": target} for text, target in LEARNED.items()]
    # An odd number of examples, of which the repeated ones would change the score.
    write_json_lines(data / "validation/de.jsonl", [*right, {"input": "Hello", "target": "Something else"}])
    write_json_lines(data / "validation/fr.jsonl", [{"input": "Good morning", "target": "Dzień dobrze"}])
    options = {"model": learned}
    flags = settings_flags(run__micro_batch_size=2)
    one = json.loads(cli(*finetune(tmp_path / "one", *flags, "--json", **options)).out)
    if "GPUs" in way:  # on a CPU only compiling brings them in, and that itself would take minutes
        flags += settings_flags(run__compile="true")
        monkeypatch.setenv("TORCH_COMPILE_DISABLE", "1")
    again = ["--then", *finetune(tmp_path / "two", *flags, "--resume", **options)] * (len(script) == 1)
    two_processes(*script, *finetune(tmp_path / "two", *flags, **options), *again)
    two = json.loads((tmp_path / "two/results.json").read_text())
    assert 30 < one["validation"]["languages"]["de"] < 100
    assert (two["validation"], two["best_step"]) == (one["validation"], one["best_step"])
    for key in ("loss", "eval_loss", "epoch"):
        assert history(tmp_path / "two", 4, key) == pytest.approx(history(tmp_path / "one", 4, key), rel=1e-4)
    assert largest_difference(tmp_path / "one", tmp_path / "two") < 1e-5 < largest_difference(tmp_path / "one", learned)


@pytest.mark.parametrize("command", ["pretrain", "finetune"])
def test_fsdp_in_bf16_sums_gradients_in_fp32(pretrain, finetune, tmp_path, command):
    arguments = {"pretrain": pretrain, "finetune": finetune}[command](tmp_path / "run", "--max-steps", 1)
    printed = two_processes(ROOT / "tests/sharded.py", *arguments, "--set", "run.precision=bf16")
    assert printed.count("torch.float32") == 2
    assert load_model(tmp_path / "run").dtype == torch.float32


@pytest.mark.parametrize("precision", ["auto", "fp32", "bf16", "fp16"])
def test_each_precision_of_fine_tuning(cli, finetune, tmp_path, precision):
    try:
        printed = cli(*finetune(tmp_path / "run", "--set", f"run.precision={precision}", steps=1)).err
    finally:
        AcceleratorState._reset_state(True)
    assert history(tmp_path / "run", 1, "loss") == pytest.approx([5.95], abs=0.2)
    assert ("outgrow the range of fp16" in printed) == (precision == "fp16")


def test_fp32_wins_over_the_accelerate_config(cli, finetune, tmp_path, monkeypatch):
    cli(*finetune(tmp_path / "plain", steps=1))
    monkeypatch.setenv("ACCELERATE_MIXED_PRECISION", "bf16")  # as `accelerate launch` passes it on
    try:
        printed = cli(*finetune(tmp_path / "fp32", "--set", "run.precision=fp32", steps=1)).err
    finally:
        AcceleratorState._reset_state(True)
    assert largest_difference(tmp_path / "plain", tmp_path / "fp32") == 0
    assert "mixed_precision, bf16, is not used" in printed


def test_the_logged_loss_is_per_token_and_the_epoch_counts_passes(cli, finetune, learned, data, tok, tmp_path):
    # Batches of two, with short targets that the model knows and a long one that it does not.
    pairs = {**LEARNED, "A": "b", "Hi": ALL_SENTENCES[9]}
    write_json_lines(data / "validation/de.jsonl", [{"input": text, "target": pairs[text]} for text in pairs])
    cli(*finetune(tmp_path / "run", "--set", "run.micro_batch_size=1", model=learned, steps=2))
    batch = tok(list(pairs), text_target=list(pairs.values()), padding=True, return_tensors="pt")
    batch["labels"][batch["labels"] == 0] = -100
    true_loss = load_model(tmp_path / "run")(**batch).loss.item()
    assert history(tmp_path / "run", 2, "eval_loss") == pytest.approx([true_loss], rel=1e-5)
    assert history(tmp_path / "run", 2, "epoch") == pytest.approx([8 / 12, 16 / 12, 16 / 12])


def test_no_process_writes_until_all_have_checked_the_output(cli, finetune, tmp_path, monkeypatch):
    events = []
    check_output = finetuning_run.check_output
    monkeypatch.setattr(finetuning_run, "check_output", lambda *args: events.append("check") or check_output(*args))
    monkeypatch.setattr(PartialState, "wait_for_everyone", lambda _: events.append(not is_empty(tmp_path / "run")))
    cli(*finetune(tmp_path / "run", steps=1))
    # The main process checks first. The others check after one barrier, and a second waits for them.
    assert events[:3] == ["check", False, False]


def test_a_checkpoint_that_does_not_load_is_blamed_only_if_it_is_damaged(cli, finetune, tmp_path, monkeypatch):
    cli(*finetune(tmp_path / "run"))
    shutil.rmtree(tmp_path / "run/checkpoints/checkpoint-4")
    saved = tmp_path / "run/checkpoints/checkpoint-2"
    resume = finetune(tmp_path / "run", "--resume")
    with monkeypatch.context() as patch:
        patch.setattr(torch, "load", lambda *_, **__: torch.empty(1 << 60, dtype=torch.uint8))
        cli(*resume, fails="ran out of memory while loading")
    (saved / "optimizer.pt").write_bytes(b"PK")
    cli(*resume, fails="checkpoint-2 is damaged")
    (saved / "optimizer.pt").unlink()  # Trainer would start the optimiser and the schedule again
    cli(*resume, fails="is damaged (it has no optimizer")
    save_file({"shared.weight": weights(saved)["shared.weight"]}, saved / "model.safetensors")
    cli(*resume, fails="of the model's weights")


def test_run_settings_may_change_on_resuming(cli, finetune, tmp_path):
    cli(*finetune(tmp_path / "run"))
    shutil.rmtree(tmp_path / "run/checkpoints/checkpoint-4")
    printed = cli(*finetune(tmp_path / "run", "--resume", "--set", "run.validate_every_steps=1")).err
    assert "resuming from step 2" in printed and "step 3 (epoch 2.00)" in printed


@pytest.mark.parametrize("task", ["qa_in_lang", "ner", "semantic_parsing", "translation"])
def test_the_authors_runs_keep_their_rate(task):
    papers, authors = load_finetuning_recipe(task), load_finetuning_recipe(f"{task}-authors")
    assert (authors.task, authors.steps, authors.batch_size) == (task, papers.steps, papers.batch_size)
    assert [learning_rate(recipe.optimiser, 4000, 10_000) for recipe in (papers, authors)] == [5e-4, 1e-3]
    if task == "translation":
        table = load_finetuning_recipe("translation-authors-table").languages
        assert (len(authors.languages), len(table), set(authors.languages) ^ set(table)) == (14, 15, {"mr", "mt", "sn"})
