"""`pretrain`, `adapt`, `prepare` and `finetune`, which turn their settings into a recipe and run it.

Each imports torch only once its settings have been checked.
"""

import os
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from myt5_hf.api.models import open_checkpoint
from myt5_hf.api.results import FinetuningResult, PreparedCorpus, PretrainingResult
from myt5_hf.data.in_memory import corpus_files, task_files
from myt5_hf.data.options import DataOptions
from myt5_hf.diagnostics import logger
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.records import Record
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.recipe import default_recipe, load_finetuning_recipe
from myt5_hf.hub.locations import hub_options
from myt5_hf.jobs.training import Adapt, Finetune, Prepare, Pretrain, Training
from myt5_hf.pretraining.recipe import PretrainingRecipe, load_pretraining_recipe
from myt5_hf.process import is_main_process
from myt5_hf.settings import job


class RunStopped(KeyboardInterrupt):
    """SIGTERM or Ctrl-C ended a run, which saved a checkpoint first."""


@job(Pretrain)
def pretrain(settings: Pretrain) -> PretrainingResult:
    """Pretrains a model, as `myt5 pretrain` does. Ctrl-C saves a checkpoint before it raises `KeyboardInterrupt`.

    Example:
        >>> texts = {"en": [f"This is sentence number {number}." for number in range(200)]}
        >>> result = myt5_hf.pretrain("debug", texts, output="pretrained")
        >>> result.steps, result.validation.languages["en"].loss < 5.95
        (10, True)
    """
    return _pretrain(settings)


@job(Adapt)
def adapt(settings: Adapt) -> PretrainingResult:
    """Adapts a ByT5 or MyT5 checkpoint to another inventory by pretraining it further, as `myt5 adapt` does.

    Example:
        >>> texts = [f"This is sentence number {number}." for number in range(200)]
        >>> _ = myt5_hf.pretrain("debug", texts, output="byt5", byte_maps="utf8")
        >>> myt5_hf.adapt("byt5", texts, output="adapted", max_steps=2).validation.shortening_pct > 20
        True
    """
    return _pretrain(settings)


@job(Prepare)
def prepare(settings: Prepare) -> PreparedCorpus:
    """Encodes a corpus once, as `myt5 prepare` does. `pretrain` then takes the folder as its data.

    Example:
        >>> texts = {"en": [f"This is sentence number {number}." for number in range(200)]}
        >>> myt5_hf.prepare("debug", texts, output="encoded", workers=1).finished
        True
    """
    from myt5_hf.pretraining.prepared import writing
    from myt5_hf.pretraining.starting_point import choose_codec

    with pretraining_recipe(settings) as recipe:
        result = writing.prepare(
            recipe,
            choose_codec(recipe),
            Path(settings.output),
            part=settings.part or (1, 1),
            everything=settings.everything,
            workers=settings.workers,
        )
    return PreparedCorpus(result)


def pretraining_costs(settings: Pretrain | Adapt) -> Record:
    """The data, compute and memory that a run would need."""
    require("torch", "accelerate")
    from myt5_hf.pretraining.dry_run import dry_run

    with pretraining_recipe(settings) as recipe:
        return dry_run(replace(recipe, steps=min(settings.max_steps or recipe.steps, recipe.steps)))


def _pretrain(settings: Pretrain | Adapt) -> PretrainingResult:
    require("torch", "accelerate")
    with pretraining_recipe(settings) as recipe, pushing_afterwards(settings):
        return run_recipe(recipe, settings.output, settings.max_steps, settings.resume)


def run_recipe(
    recipe: PretrainingRecipe,
    output: PathLike,
    max_steps: int | None,
    resume: bool,
) -> PretrainingResult:
    """Runs a loaded pretraining recipe. It raises `RunStopped` if a signal ended the run."""
    from myt5_hf.pretraining import run

    results = run.pretrain(recipe, Path(output), resume, max_steps)
    if results.get("interrupted"):
        raise RunStopped(f"stopped after step {results['steps']}; to continue, pass resume=True")
    return PretrainingResult(results)


@contextmanager
def pretraining_recipe(settings: Pretrain | Adapt | Prepare) -> Iterator[PretrainingRecipe]:
    """The recipe with the settings' changes. Texts in memory are in files until the block ends."""
    overrides = settings.overrides()
    if settings.byt5:
        overrides.append(("encoding", "utf8"))
    with ExitStack() as stack:
        if settings.data is not None:
            overrides.append(("data.path", stack.enter_context(corpus_files(settings.data))))
        if isinstance(settings, Adapt):
            from myt5_hf.pretraining.adaptation import load_adaptation_recipe

            recipe = load_adaptation_recipe(_name_of(settings.model), settings.recipe, overrides)
        else:
            recipe = load_pretraining_recipe(settings.recipe, overrides)
        if recipe.adapt and isinstance(settings, Pretrain):
            raise MyT5Error(
                f"the recipe adapts {recipe.init_from} to another inventory; run it with `myt5 adapt` or myt5_hf.adapt"
            )
        if settings.encoding:
            _check_charset(settings.encoding, trains_byt5="utf8" in (recipe.encoding, recipe.byte_maps))
        yield recipe


def _check_charset(charset: str, trains_byt5: bool) -> None:
    """Catches `--encoding` where the recipe's `encoding`, which is the model's, was meant."""
    if charset in ("myte", "byt5"):
        raise MyT5Error("--encoding names the files' charset; MYTE is the default, and --byt5 trains the ByT5 twin")
    is_utf8 = charset.lower().replace("-", "").replace("_", "") == "utf8"
    if is_utf8 and not trains_byt5:
        warnings.warn(
            f"--encoding {charset} names the files' charset, so this run still trains on MYTE. "
            "For the ByT5 baseline, pass --byt5 (or --set encoding=utf8)",
            stacklevel=1,
        )


@job(Finetune)
def finetune(settings: Finetune) -> FinetuningResult:
    """Fine-tunes a checkpoint and saves the step with the best validation score, as `myt5 finetune` does.

    Example:
        >>> pairs = [("one", "un"), ("two", "deux"), ("three", "trois")]
        >>> data = {"train": pairs, "validation": pairs}
        >>> myt5_hf.finetune("myt5-small", data, output="french", recipe="tiny", max_steps=60).validation.score
        100.0
    """
    hub = hub_options(dict(settings.hub or {}))
    options = DataOptions.of(settings, token=hub.get("token"))
    name = _name_of(settings.model)
    require("torch", "accelerate")
    start = open_checkpoint(name, hub)  # reports a wrong name before torch loads

    overrides = settings.overrides()
    source = settings.recipe
    if source is None:
        # An adapter's rates are absolute, and those of a checkpoint's own recipe are not.
        source = default_recipe(settings.task or "pairs", {} if settings.lora else start.record)
    if settings.lora:
        # Activations take more memory than LoRA saves on gradients, so they are recomputed too.
        overrides = [("lora", {}), ("run.gradient_checkpointing", True), *overrides]
    recipe = load_finetuning_recipe(source, overrides)

    with pushing_afterwards(settings, options.token), task_files(settings.data, bool(options.corrupt)) as path:
        from myt5_hf.finetuning import run

        results = run.finetune(recipe, name, path, Path(settings.output), settings.resume, options=options, **hub)
    return FinetuningResult(results)


@contextmanager
def pushing_afterwards(settings: Training, token: str | None = None) -> Iterator[None]:
    """Checks the access to the Hub, and after the block pushes the model, if the settings ask for that."""
    if settings.private and settings.push_to_hub is None:
        warnings.warn("--private has no effect without --push-to-hub", stacklevel=1)
    if settings.push_to_hub is None or not is_main_process():
        yield
        return
    from myt5_hf.publishing.pushing import prepare_repo, push

    output = Path(settings.output)
    repo = prepare_repo(settings.push_to_hub or output.resolve().name, settings.private, token)
    yield
    try:
        logger.info("Pushed to %s", push(output, repo, settings.private, token=token)["url"])
    except MyT5Error as error:
        raise type(error)(f"{error}. The model and its results are in {output}; `myt5 push` tries again") from error


def _name_of(model: PathLike) -> str:
    if not isinstance(model, (str, os.PathLike)):
        raise MyT5Error("give the model's folder or Hub name; save a loaded model and its tokenizer to a folder first")
    return os.fspath(model)
