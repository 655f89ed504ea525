"""`pretrain`, `adapt` and `finetune`, which turn their arguments into a recipe and run it.

Each imports torch only once its arguments have been checked.
"""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.api.arguments import (
    Changes,
    DataArguments,
    HubArguments,
    check_positive,
    check_task,
    data_options,
    names_of,
    overrides_of,
)
from myt5_hf.api.models import open_checkpoint
from myt5_hf.api.results import FinetuningResult, PretrainingResult
from myt5_hf.codec.unicode_form import FormChoice
from myt5_hf.data.in_memory import Corpus, TaskData, corpus_files, task_files
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.recipes import RecipeSource
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.recipe import default_recipe, load_finetuning_recipe
from myt5_hf.hub.locations import hub_options
from myt5_hf.pretraining.recipe import PretrainingRecipe, load_pretraining_recipe

if TYPE_CHECKING:
    from typing_extensions import Unpack


class RunStopped(KeyboardInterrupt):
    """SIGTERM or Ctrl-C ended a run, which saved a checkpoint first."""


def pretrain(
    recipe: RecipeSource,
    data: Corpus | None = None,
    *,
    output: PathLike,
    byte_maps: PathLike | None = None,
    init_from: PathLike | None = None,
    languages: Sequence[str] | None = None,
    normalise: FormChoice | None = None,
    device: str | None = None,
    settings: Changes = (),
    max_steps: int | None = None,
    resume: bool = False,
) -> PretrainingResult:
    """Pretrains a model, as `myt5 pretrain` does. Ctrl-C saves a checkpoint before it raises `KeyboardInterrupt`.

    Args:
        recipe: `tiny`, `mini`, `small`, `base`, `large` or `debug`; a YAML file; or a dict of what such a file holds.
        data: A folder or file; texts in a list or a `Dataset`; or a dict of those by language. None streams the
            recipe's dataset.
        output: The folder for the model and its checkpoints.
        byte_maps: The inventory: a file, checkpoint or name. `utf8` trains a ByT5 baseline.
        init_from: Start from this checkpoint's weights, and by default use its inventory.
        languages: Use only these languages.
        normalise: Convert the text to `nfc` or `nfd`; `none` converts nothing. None follows the checkpoint.
        device: The device to train on, such as `cpu`. None takes a GPU, but on a Mac not for a tiny or mini model.
        settings: Changes to the recipe, such as `{"optimiser.learning_rate": 0.01}`.
        max_steps: Stop after this many steps, without changing the recipe's learning rate schedule.
        resume: Resume from the last checkpoint, if there is one.

    Example:
        >>> texts = {"en": [f"This is sentence number {number}." for number in range(200)]}
        >>> result = myt5_hf.pretrain("debug", texts, output="pretrained")
        >>> result.steps, result.validation.languages["en"].loss < 5.95
        (10, True)
    """
    with _corpus_settings(data, languages, normalise) as named:
        named |= {"byte_maps": byte_maps, "init_from": init_from, "run.device": device}
        loaded = load_pretraining_recipe(recipe, overrides_of(settings, named))
        if loaded.adapt:
            raise MyT5Error(f"the recipe adapts {loaded.init_from} to another inventory; give it to myt5_hf.adapt")
        return run_recipe(loaded, output, max_steps, resume)


def adapt(
    model: PathLike,
    data: Corpus | None = None,
    *,
    output: PathLike,
    byte_maps: PathLike | None = None,
    recipe: RecipeSource | None = None,
    languages: Sequence[str] | None = None,
    normalise: FormChoice | None = None,
    device: str | None = None,
    settings: Changes = (),
    max_steps: int | None = None,
    resume: bool = False,
) -> PretrainingResult:
    """Adapts a ByT5 or MyT5 checkpoint to another inventory by pretraining it further, as `myt5 adapt` does.

    Args:
        model: The model to adapt, called the parent: a folder or Hub name.
        data: As for `pretrain`.
        output: The folder for the model and its checkpoints.
        byte_maps: The new inventory. None is the bundled one.
        recipe: The settings, as for `pretrain`. None uses the recipe for the parent's size.
        languages: Use only these languages.
        normalise: Convert the text to `nfc` or `nfd`; `none` converts nothing. None follows the checkpoint.
        device: The device to train on, such as `cpu`. None takes a GPU, but on a Mac not for a tiny or mini model.
        settings: Changes to the recipe.
        max_steps: Stop after this many steps, without changing the recipe's learning rate schedule.
        resume: Resume from the last checkpoint, if there is one.

    Example:
        >>> texts = [f"This is sentence number {number}." for number in range(200)]
        >>> _ = myt5_hf.pretrain("debug", texts, output="byt5", byte_maps="utf8")
        >>> myt5_hf.adapt("byt5", texts, output="adapted", max_steps=2).validation.shortening_pct > 20
        True
    """
    from myt5_hf.pretraining.adaptation import load_adaptation_recipe

    with _corpus_settings(data, languages, normalise) as named:
        named |= {"byte_maps": byte_maps, "run.device": device}
        loaded = load_adaptation_recipe(_name_of(model), recipe, overrides_of(settings, named))
        return run_recipe(loaded, output, max_steps, resume)


def run_recipe(
    recipe: PretrainingRecipe,
    output: PathLike,
    max_steps: int | None,
    resume: bool,
) -> PretrainingResult:
    """Runs a loaded pretraining recipe. It raises `RunStopped` if a signal ended the run."""
    check_positive(max_steps=max_steps)
    require("torch", "accelerate")
    from myt5_hf.pretraining import run

    results = run.pretrain(recipe, Path(output), resume, max_steps)
    if results.get("interrupted"):
        raise RunStopped(f"stopped after step {results['steps']}; to continue, pass resume=True")
    return PretrainingResult(results)


def finetune(
    model: PathLike,
    data: TaskData,
    *,
    output: PathLike,
    task: str | None = "pairs",
    recipe: RecipeSource | None = None,
    max_steps: int | None = None,
    epochs: float | None = None,
    minutes: float | None = None,
    patience: int | None = None,
    metric: str | None = None,
    language_prefix: bool | None = None,
    lora: bool = False,
    spelled: bool | None = None,
    normalise: FormChoice | None = None,
    device: str | None = None,
    settings: Changes = (),
    resume: bool = False,
    hub: HubArguments | None = None,
    **reading: Unpack[DataArguments],
) -> FinetuningResult:
    """Fine-tunes a checkpoint and saves the step with the best validation score, as `myt5 finetune` does.

    Args:
        model: A MyT5, ByT5, mT5 or T5 checkpoint or an adapter: a folder or Hub name.
        data: A file, folder or Hub name; pairs or dicts in a list, a `Dataset` or a `DataFrame`; or a dict of those by
            split, by language, or by split and then language. With `corrupt`, texts take the place of pairs.
        output: The folder for the model and its checkpoints.
        task: `pairs` for your own inputs and targets, or one of the paper's tasks. None follows the recipe.
        recipe: `tiny`, `mini`, a YAML file or a dict. None uses the one that the model names, or else the paper's
            settings for the task.
        max_steps: Train for this many steps. None follows the recipe.
        epochs: Train for this many epochs instead of a number of steps.
        minutes: Train for about this long instead of a number of steps. The schedule is fitted to it.
        patience: Stop early after this many validations in a row without a better score.
        metric: The metric that selects the best checkpoint, such as `cer`. None uses the recipe's, or else the task's.
        language_prefix: Start each input with its language, as in `kor: `. None follows the recipe.
        lora: Train and save only a LoRA adapter, with gradient checkpointing on.
        spelled: Write inputs and targets letter by letter, for tasks that depend on spelling. False uses codes, and
            None follows the checkpoint.
        normalise: Convert the text to `nfc` or `nfd`; `none` converts nothing. None follows the checkpoint.
        device: The device to train on, such as `cpu`. None takes a GPU, but on a Mac not for a tiny or mini model.
        settings: Changes to the recipe, such as `{"batch_size": 8}`.
        resume: Resume from the last checkpoint, if there is one. More steps, epochs or minutes extend the run.
        hub: The revision, token and cache folder for the Hub.
        reading: How to read the data.

    Example:
        >>> pairs = [("one", "un"), ("two", "deux"), ("three", "trois")]
        >>> data = {"train": pairs, "validation": pairs}
        >>> myt5_hf.finetune("myt5-small", data, output="french", recipe="tiny", max_steps=60).validation.score
        100.0
    """
    if task is not None:
        check_task(task)
    hub = hub or {}
    options = data_options(reading, hub.get("token"))
    name = _name_of(model)
    require("torch", "accelerate")
    start = open_checkpoint(name, hub)  # reports a wrong name before torch loads

    named = {
        "task": task,
        "steps": max_steps,
        "epochs": epochs,
        "minutes": minutes,
        "patience": patience,
        "metric": metric,
        "language_prefix": language_prefix,
        "languages": options.languages,
        "spelled": spelled,
        "normalise": normalise,
        "run.device": device,
    }
    overrides = list(overrides_of(settings, named))
    if recipe is None:
        # An adapter's rates are absolute, and those of a checkpoint's own recipe are not.
        recipe = default_recipe(task or "pairs", {} if lora else start.record)
    if lora:
        # Activations take more memory than LoRA saves on gradients, so they are recomputed too.
        overrides = ["lora={}", "run.gradient_checkpointing=true", *overrides]
    loaded = load_finetuning_recipe(recipe, overrides)

    from myt5_hf.finetuning import run

    access = hub_options(dict(hub))
    with task_files(data, may_be_texts=bool(options.corrupt)) as path:
        results = run.finetune(loaded, name, path, Path(output), resume, options=options, **access)
    return FinetuningResult(results)


@contextmanager
def _corpus_settings(
    data: Corpus | None,
    languages: Sequence[str] | None,
    normalise: FormChoice | None,
) -> Iterator[dict[str, object]]:
    """The recipe's settings for this corpus. Texts in memory are in files until the block ends."""
    named: dict[str, object] = {"data.languages": names_of(languages), "data.normalise": normalise}
    if data is None:
        yield named
        return
    with corpus_files(data) as path:
        yield named | {"data.path": path}


def _name_of(model: PathLike) -> str:
    if not isinstance(model, (str, os.PathLike)):
        raise MyT5Error("give the model's folder or Hub name; save a loaded model and its tokenizer to a folder first")
    return os.fspath(model)
