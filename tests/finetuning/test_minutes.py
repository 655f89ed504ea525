"""`--minutes`. The costs are given here, as a test must not depend on the machine's speed."""

import json
import shutil

import pytest
from samples import ALL_SENTENCES, largest_difference, settings_flags, write_json_lines

from myt5_hf import MyT5Error
from myt5_hf.finetuning import run as finetuning_run
from myt5_hf.finetuning.plan import Costs, Timed
from myt5_hf.finetuning.recipe import load_finetuning_recipe


@pytest.mark.parametrize(
    ("overrides", "costs", "steps", "warmup", "interval"),
    [
        ([], Costs(0.1, 1), 2900, 100, 290),
        ([], Costs(5, 30), 54, 5, 54),
        (["patience=3"], Costs(1, 10), 200, 20, 20),
        (["run.validate_every_steps=10"], Costs(0.5, 5), 300, 30, 10),
        (["optimiser.schedule=inverse_sqrt"], Costs(5, 30), 54, 100, 54),
    ],
)
def test_steps_warmup_and_validations_fill_the_time(overrides, costs, steps, warmup, interval):
    recipe = load_finetuning_recipe("mini", ["minutes=5", *overrides])
    fitted = Timed.of(recipe, costs, 300).applied_to(recipe)
    assert (fitted.steps, fitted.optimiser.warmup_steps, fitted.run.validate_every_steps) == (steps, warmup, interval)


def test_a_time_that_is_too_short_or_a_second_length_is_refused():
    with pytest.raises(MyT5Error, match="leaves no time to train"):
        Timed.of(load_finetuning_recipe("mini", ["minutes=0.1"]), Costs(5, 3), 6)
    with pytest.raises(MyT5Error, match="as --epochs or as --minutes, not both"):
        load_finetuning_recipe("mini", ["minutes=1", "epochs=2"])
    with pytest.raises(MyT5Error, match="minutes: Input should be greater than 0"):
        load_finetuning_recipe("mini", ["minutes=0"])


@pytest.mark.slow
def test_a_timed_run_is_a_run_of_so_many_steps_and_resumes_at_any_speed(cli, checkpoint, tmp_path, monkeypatch):
    pairs = [{"input": text, "target": text[:4]} for text in ALL_SENTENCES]
    for split in ("train", "validation"):
        write_json_lines(tmp_path / f"data/{split}.jsonl", pairs)
    measure_costs = finetuning_run.measure_costs
    trials = []

    def costs_of_a_slow_machine(trainer, features, seconds):
        trials.append(measure_costs(trainer, features, 0))
        return Costs(step_seconds=1300, validation_seconds=150)

    def finetune(name, *flags, fails=None):
        places = ["--model", checkpoint, "--data", tmp_path / "data", "--output", tmp_path / name]
        settings = settings_flags(batch_size=4, dropout=0.1)
        return cli("finetune", "--recipe", "tiny", *places, *settings, *flags, "--json", fails=fails)

    monkeypatch.setattr(finetuning_run, "measure_costs", costs_of_a_slow_machine)
    result = json.loads(finetune("timed", "--minutes", 100).out)
    assert (result["minutes"], result["last_step"], result["recipe"]["steps"]) == (100, 4, 4)
    assert min(trials[0]) > 0

    same = settings_flags(optimiser__warmup_steps=1, run__validate_every_steps=2)
    finetune("counted", "--max-steps", 4, *same)
    assert largest_difference(tmp_path / "timed", tmp_path / "counted") == 0
    finetune("counted", "--minutes", 100, "--resume", fails="was not begun with --minutes")

    without_last = shutil.ignore_patterns("checkpoint-4")
    shutil.copytree(tmp_path / "timed/checkpoints", tmp_path / "cut/checkpoints", ignore=without_last)
    assert "resuming from step 2" in finetune("cut", "--minutes", 100, "--resume").err
    assert largest_difference(tmp_path / "timed", tmp_path / "cut") == 0
    assert json.loads(finetune("cut", "--minutes", 150, "--resume").out)["last_step"] == 6
    assert json.loads(finetune("cut", "--max-steps", 7, "--resume").out)["last_step"] == 7
    assert len(trials) == 1
