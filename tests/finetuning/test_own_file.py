"""Training on one's own file: the metric, epochs, patience, extending, averaging and the fast layers."""

import json
import re
import shutil

import pytest
import torch
from safetensors.torch import load_file
from samples import LEARNED, edit_json, largest_difference, settings_flags, write_json_lines

from myt5_hf import load_model
from myt5_hf.finetuning.trainer import RecipeTrainer

pytestmark = pytest.mark.slow

PAIRS = [{"input": text, "target": target} for text, target in LEARNED.items()]
EVERY_STEP = settings_flags(run__validate_every_steps=1)


@pytest.fixture
def data(tmp_path):
    for split in ("train", "validation"):
        write_json_lines(tmp_path / f"data/{split}/de.jsonl", PAIRS)
    return tmp_path / "data"


@pytest.fixture
def finetune(cli, checkpoint, data, tmp_path):
    """Runs the command into `tmp_path / name`, and adds the saved results to what it printed."""

    def run(name, *flags, model=checkpoint, fails=None):
        settings = settings_flags(batch_size=3, run__log_every_steps=1, optimiser__warmup_steps=1)
        places = ["--model", model, "--data", data, "--output", tmp_path / name]
        printed = cli("finetune", "--task", "pairs", "--recipe", "tiny", *places, *settings, *flags, fails=fails)
        if not fails:
            printed.results = json.loads((tmp_path / name / "results.json").read_text())
        return printed

    return run


@pytest.fixture
def scores(monkeypatch):
    """Makes each step's validation give `scores[step]`, and that of an average `scores["average"]`."""
    by_step = {}

    def figures(trainer, output):
        score = by_step[trainer.state.global_step if trainer.is_in_train else "average"]
        return {"loss": 1.0, "score": score, "normalised_score": score, "score_of_de": score}

    monkeypatch.setattr(RecipeTrainer, "_validation_figures", figures)
    return by_step


def logged(run, step, key):
    entries = json.loads((run / f"checkpoints/checkpoint-{step}/trainer_state.json").read_text())["log_history"]
    return [entry[key] for entry in entries if key in entry]


def test_the_metric_is_scored_recorded_and_set_beside_copying(cli, finetune, learned, data, tmp_path):
    # The model writes `Witaj`, which is the second reference, and `Dzień dobry`, which is 10 edits away.
    rows = [{"input": "Hello", "target": ["Hallo", "Witaj"]}, {"input": "Good morning", "target": "Good mornin"}]
    write_json_lines(data / "validation/de.jsonl", rows)
    flags = ["--metric", "CER", "--max-steps", 1, "--set", "optimiser.learning_rate=1e-9"]
    printed = finetune("run", *flags, model=learned)
    validation = printed.results["validation"]
    assert printed.results["metric"] == "cer"
    assert (validation["score"], validation["copy_score"]) == pytest.approx([100 * 10 / 16, 100 * 2 / 16])
    assert "no better than copying each input unchanged, which scores 12.50" in printed.out
    card = (tmp_path / "run/README.md").read_text()
    assert "lower is better" in card and "unchanged scores 12.5" in card
    evaluated = json.loads(
        cli("evaluate", "--model", tmp_path / "run", "--data", data, "--split", "validation", "--json").out
    )
    assert (evaluated["metric"], evaluated["score"]) == ("cer", pytest.approx(validation["score"]))
    assert "metric" not in load_model(learned).config.myt5_hf["finetuning"]
    finetune("other", "--metric", "per", fails="there is no metric 'per'")


@pytest.mark.parametrize(("metric", "best_steps", "last_step"), [("cer", [1, 2, 4], 6), ("chrf", [1], 3)])
def test_patience_follows_the_metrics_direction(finetune, scores, tmp_path, metric, best_steps, last_step):
    scores.update({1: 50, 2: 40, 3: 45, 4: 30, 5: 30, 6: 35})
    printed = finetune("run", "--metric", metric, "--patience", 2, "--epochs", 9)
    results = printed.results
    assert [int(step) for step in re.findall(r"step (\d) .*best so far", printed.err)] == best_steps
    assert (results["best_step"], results["last_step"], results["epochs"]) == (best_steps[-1], last_step, last_step)
    assert results["stopped_early"] and f"stopped early at step {last_step}" in printed.err
    assert largest_difference(tmp_path / "run", tmp_path / f"run/checkpoints/checkpoint-{best_steps[-1]}") == 0


def test_patience_survives_resuming(finetune, scores, tmp_path):
    scores.update({1: 50, 2: 40, 3: 40})
    flags = ["--epochs", 9, "--resume", "--patience"]
    with pytest.raises(KeyError):  # there is no score for step 4, which interrupts the run
        finetune("run", *flags, 3)
    scores.update({4: 40, 5: 60, 6: 0, 7: 0, 8: 0, 9: 0})
    assert finetune("run", *flags, 3).results["last_step"] == 4
    again = finetune("run", *flags, 3).results
    assert (again["best_step"], again["last_step"]) == (1, 4)
    finetune("run", "--epochs", 9, "--resume", fails="patience: was 3, is None")
    finetune("run", "--epochs", 20, "--resume", "--patience", 3, fails="also pass a --patience above 3")
    longer = finetune("run", *flags, 4).results
    assert (longer["best_step"], longer["last_step"], longer["stopped_early"]) == (5, 9, False)
    assert json.loads((tmp_path / "run/checkpoints/run.json").read_text())["format_version"] == 2


def test_an_extended_run_equals_a_longer_one_if_its_schedule_does(finetune, data, tmp_path):
    shutil.rmtree(data / "validation")
    flags = settings_flags(optimiser__schedule="inverse_sqrt", dropout=0.1)
    printed = finetune("whole", "--epochs", 13, *flags)
    assert "13 steps of 3 examples, which is 13.0 passes" in printed.err and "nothing to validate on" in printed.err
    assert "for the remaining 2 steps" in printed.err
    finetune("parts", "--max-steps", 9, *flags)
    printed = finetune("parts", "--epochs", 13, "--resume", *flags)
    assert "extending the run from 9 to 13 steps: the learning rate continues" in printed.err
    assert largest_difference(tmp_path / "whole", tmp_path / "parts") == 0
    finetune("parts", "--max-steps", 9, "--resume", *flags, fails="steps: was 13, is 9")
    finetune("parts", "--max-steps", 14, "--resume", fails="dropout: was 0.1")
    finetune("both", "--max-steps", 9, "--epochs", 2, fails="not both")


def test_extending_stretches_a_cosine(finetune, tmp_path):
    finetune("run", "--max-steps", 3)
    assert "goes from 0.005 to 0.01 at step 4" in finetune("run", "--max-steps", 6, "--resume").err
    assert logged(tmp_path / "run", 6, "learning_rate")[:4] == pytest.approx([0.02, 0.015, 0.005, 0.01])


@pytest.mark.parametrize(
    ("flags", "score", "steps"),
    [
        ([], 50, [4, 5, 6]),
        (["--set", "average_of=best", "--lora"], 51, [1, 2, 4]),
        ([], 49, None),
    ],
)
def test_an_average_is_kept_only_if_it_validates_as_well(finetune, scores, tmp_path, flags, score, steps):
    scores.update({1: 40, 2: 50, 3: 10, 4: 30, 5: 20, 6: 20, "average": score})
    printed = finetune("run", "--max-steps", 6, "--set", "average_checkpoints=3", *flags)
    assert (printed.results["averaged_steps"], printed.results["validation"]["score"]) == (steps, max(score, 50))
    file = "adapter_model.safetensors" if "--lora" in flags else "model.safetensors"
    parts = [load_file(tmp_path / f"run/checkpoints/checkpoint-{step}" / file) for step in steps or [2]]
    for name, tensor in load_file(tmp_path / "run" / file).items():
        torch.testing.assert_close(tensor, sum(part[name] for part in parts) / len(parts))
    assert ("mean of those of steps" in (tmp_path / "run/README.md").read_text()) == bool(steps)
    assert len(list(tmp_path.glob("run/checkpoints/checkpoint-*"))) == 5


def test_label_smoothing_changes_only_the_training_loss(finetune, learned, tok, tmp_path):
    finetune(
        "run", "--max-steps", 1, *settings_flags(label_smoothing=0.2, optimiser__learning_rate=1e-9), model=learned
    )
    batch = tok(list(LEARNED), text_target=list(LEARNED.values()), padding=True, return_tensors="pt")
    batch["labels"][batch["labels"] == 0] = -100
    output = load_model(learned)(**batch)
    uniform = -output.logits.log_softmax(-1)[batch["labels"] >= 0].mean().item()
    plain = output.loss.item()
    assert logged(tmp_path / "run", 1, "loss") == pytest.approx([0.8 * plain + 0.2 * uniform], rel=1e-4)
    assert logged(tmp_path / "run", 1, "eval_loss") == pytest.approx([plain], rel=1e-3)


def test_a_resumed_adapter_is_validated_with_its_own_weights(finetune, tmp_path):
    finetune("whole", "--max-steps", 3, "--lora", *EVERY_STEP, "--set", "optimiser.schedule=constant")
    for steps in (2, 3):
        finetune(
            "parts", "--max-steps", steps, "--lora", *EVERY_STEP, "--set", "optimiser.schedule=constant", "--resume"
        )
    losses = logged(tmp_path / "whole", 3, "eval_loss")
    assert logged(tmp_path / "parts", 3, "eval_loss") == losses and len(set(losses)) == 3


def test_a_run_of_an_earlier_release_keeps_the_plain_layers(finetune, tmp_path, monkeypatch):
    finetune("run", "--max-steps", 2, *EVERY_STEP)
    file = tmp_path / "run/checkpoints/run.json"
    stored = json.loads(file.read_text())
    later = ("fast_layers", "metric", "patience", "language_prefix", "label_smoothing", "average_checkpoints")
    edit_json(file, identity={key: value for key, value in stored["identity"].items() if key not in later})
    monkeypatch.setattr("myt5_hf.finetuning.trainer.FastCpuModel", lambda *_: pytest.fail("it got the fast layers"))
    finetune("run", "--max-steps", 3, "--resume", "--set", "label_smoothing=0.1", fails="label_smoothing: was 0.0")
    for steps in (3, 4):
        assert finetune("run", "--max-steps", steps, "--resume").results["last_step"] == steps
    assert stored["format_version"] == 1


@pytest.mark.parametrize(
    ("flags", "task"),
    [
        ([], "pairs"),
        (["--recipe", "semantic_parsing"], "semantic_parsing"),
        (["--recipe", "semantic_parsing", "--task", "pairs"], "pairs"),
    ],
)
def test_without_the_flag_the_task_is_the_recipes(cli, checkpoint, tmp_path, flags, task):
    (tmp_path / "rows.csv").write_text("input,target\nHello,Witaj\n")
    places = ["--model", checkpoint, "--data", tmp_path / "rows.csv", "--output", tmp_path / "run"]
    printed = cli("finetune", *places, "--max-steps", 1, "--set", "batch_size=1", "--json", *flags).out
    assert json.loads(printed)["recipe"]["task"] == task
