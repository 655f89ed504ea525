"""A run's length, its validations and its warnings follow from the recipe and the data's size."""

import warnings

import pytest

from myt5_hf import MyT5Error, create_model
from myt5_hf.finetuning.best_checkpoint import steps_to_average
from myt5_hf.finetuning.plan import Plan
from myt5_hf.finetuning.progress import expected_time_line
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.model.sizes import size_of
from myt5_hf.pretraining.recipe import load_pretraining_recipe


def plan(*overrides, rows=1000, validates=True):
    return Plan.of(load_finetuning_recipe("pairs", overrides), ["de"] * rows, validates)


@pytest.mark.parametrize(
    ("overrides", "steps", "interval"),
    [
        ([], 1000, 500),
        (["steps=40"], 40, 500),
        (["epochs=3"], 47, 4),
        (["epochs=0.001"], 1, 1),
        (["epochs=1.1", "batch_size=10"], 110, 11),
        (["epochs=640"], 10_000, 500),
        (["epochs=3", "run.validate_every_steps=20"], 47, 20),
        (["patience=3"], 1000, 100),
        (["patience=10"], 1000, 50),
        (["average_checkpoints=4"], 1000, 100),
        (["run.min_validations=4"], 1000, 250),
    ],
)
def test_steps_and_validations(overrides, steps, interval):
    recipe = plan(*overrides).recipe
    assert (recipe.steps, recipe.epochs, recipe.run.validate_every_steps) == (steps, None, interval)


def test_steps_replace_a_recipes_epochs_and_both_are_refused():
    in_epochs = {"base": "pairs", "steps": None, "epochs": 2}
    assert load_finetuning_recipe(in_epochs).epochs == 2
    assert load_finetuning_recipe(in_epochs, [("steps", 7)]).epochs is None
    for recipe, overrides in (("pairs", ["steps=5", ("epochs", 2)]), ({"base": "pairs", "epochs": 2}, [])):
        with pytest.raises(MyT5Error, match="not both"):
            load_finetuning_recipe(recipe, overrides)


@pytest.mark.parametrize(
    ("override", "cause"),
    [
        ("patience=2", "nothing to validate on"),
        ("average_checkpoints=2", "needs validation data"),
        ("average_of=best", "has no effect"),
        ("epochs=0", "epochs: .* greater than 0"),
        ("epochs=nan", "epochs: "),
        ("steps=null", "steps or epochs is required"),
    ],
)
def test_settings_that_cannot_work_are_refused(override, cause):
    with pytest.raises(MyT5Error, match=cause):
        plan(override, validates=False)


@pytest.mark.parametrize(
    ("overrides", "validates", "expected"),
    [
        ([], True, ["makes 64 passes over its 1,000 examples"]),
        ([], False, ["makes 64 passes", "nothing to validate on"]),
        (["steps=100"], True, []),
        (["epochs=64"], True, []),
        (["patience=3"], True, []),
        (["patience=3", "run.validate_every_steps=250"], True, ["cannot stop a run that has only 4 validations"]),
    ],
)
def test_warnings(overrides, validates, expected):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        plan(*overrides, validates=validates).warn()
    assert all(part in str(warning.message) for part, warning in zip(expected, caught, strict=True))


def test_the_summary_counts_the_passes_of_a_small_language():
    lines = Plan.of(load_finetuning_recipe("pairs"), ["de"] * 900 + ["mt"] * 100, True).lines()
    assert "64.0 passes over the 1,000 training examples" in lines[0]
    assert "mt gets 320.0 passes" in lines[1]


@pytest.mark.parametrize(("pace", "time"), [(0.05, "50 seconds"), (0.6, "10 minutes"), (10.8, "3.0 hours")])
def test_the_expected_time(pace, time):
    assert f"about {time} for the remaining 1,000 steps" in expected_time_line(pace, 1000)


@pytest.mark.parametrize(
    ("which", "lower_is_better", "steps"), [("last", False, [4, 5]), ("best", False, [2, 5]), ("best", True, [1, 4])]
)
def test_which_steps_are_averaged(which, lower_is_better, steps):
    scores = {1: 10, 2: 50, 3: 30, 4: 20, 5: 30}
    log = [{"step": step, "eval_score": 0, "eval_normalised_score": score} for step, score in scores.items()]
    recipe = load_finetuning_recipe("pairs", ["average_checkpoints=2", f"average_of={which}"])
    assert steps_to_average([*log, {"step": 6, "loss": 1}], recipe, lower_is_better) == steps


def test_the_mini_size():
    model = create_model("mini", "utf8")
    assert (model.num_parameters(), size_of(model.config)) == (4_919_808, "mini")
    assert [load_pretraining_recipe(name).model.size for name in ("mini", "adapt-mini")] == ["mini", "mini"]
