"""A fine-tuning run from start to end: it loads a checkpoint, trains it, and saves the best step."""

from __future__ import annotations

import os
import tempfile
import time
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from accelerate.utils import gather_object
from transformers import T5Config, set_seed

from myt5_hf.codec.unicode_form import form_of
from myt5_hf.compat.releases import Release
from myt5_hf.data.options import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.seen_inputs import SeenInputs
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.guards import explaining_full_disk, sole_writer_of_folder
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import RESULTS_FILE, result_header
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.averaging import Average, try_average
from myt5_hf.finetuning.best_checkpoint import scores_in, validations
from myt5_hf.finetuning.fitted_trainer import MEMORY_ADVICE
from myt5_hf.finetuning.plan import Plan, Timed
from myt5_hf.finetuning.recipe import FinetuningRecipe, LoraSettings
from myt5_hf.finetuning.resuming import StoredWork, run_identity, text_form
from myt5_hf.finetuning.spelled_choice import set_spelled
from myt5_hf.finetuning.timing import TRIAL_STEPS, measure_costs
from myt5_hf.finetuning.trainer import RecipeTrainer
from myt5_hf.finetuning.trainer_arguments import longest_lengths, micro_batch_size
from myt5_hf.finetuning.training_data import TrainingData, read_splits
from myt5_hf.hub.locations import portable_name
from myt5_hf.model.adapters import sample_digest, weights_digest
from myt5_hf.model.batching import check_vocabulary
from myt5_hf.model.checkpoint import (
    TRAINING_INPUTS,
    Checkpoint,
    choose_form,
    local_file_of,
    record_form,
    record_inventory,
    update_record,
)
from myt5_hf.model.devices import peak_memory_mb
from myt5_hf.model.loading import load_for_training, load_tokenizer, quiet_transformers
from myt5_hf.model.out_of_memory import release_memory
from myt5_hf.model.run_folders import what_is_kept
from myt5_hf.optimising.divergence import DivergedError
from myt5_hf.optimising.memory import MemoryNeeds
from myt5_hf.optimising.micro_batches import MicroBatches, enable_gradient_checkpointing, fit_to_memory
from myt5_hf.optimising.run_setup import computes_in_half, connect_processes, is_sharded_launch, training_on
from myt5_hf.publishing.run_output import (
    CHECKPOINTS_FOLDER,
    check_output,
    protect_model,
    save_trained,
)
from myt5_hf.scoring.metrics import choose_metric
from myt5_hf.tokenizer.plain import codec_of, is_spelling

if TYPE_CHECKING:
    from peft import PeftModel
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

# The original T5 has `wi` and later ones the other two, so a recipe may name a layer that is absent.
_FEED_FORWARD_INPUTS = {"wi", "wi_0", "wi_1"}


@quiet_transformers()
def finetune(
    recipe: FinetuningRecipe,
    model_name: str,
    data: PathLike,
    output: Path,
    resume: bool = False,
    encoding: str | None = None,
    *,
    options: DataOptions | None = None,
    **hub_options: Any,
) -> dict[str, Any]:
    """Trains on all languages of a task together, saves the model, and returns the results.

    The saved step is the one that scores best on validation, or else the last.
    """
    if recipe.metric:
        choose_metric(recipe.task, recipe.metric)  # refuses an unknown name before any work is done
    start = Checkpoint(model_name, **hub_options).require_torch_weights("fine-tuning")
    with (
        sole_writer_of_folder(output),
        explaining_full_disk(output, partial(what_is_kept, output)),
        training_on(recipe.run.device, start.config),
    ):
        return _run(recipe, start, data, output, resume, options or DataOptions(encoding))


def _run(
    recipe: FinetuningRecipe, start: Checkpoint, data: PathLike, output: Path, resume: bool, options: DataOptions
) -> dict[str, Any]:
    started = time.perf_counter()
    processes = connect_processes()
    with processes.main_process_first():  # checking may finish a replacement that was cut off
        check_output(output, resume)
    earlier = StoredWork.in_folder(output)
    protect_model(output, earlier.step, earlier.step, "--model")
    release = earlier.release
    processes.wait_for_everyone()  # or a slow process would find what a fast one has written

    tokenizer = load_tokenizer(start)
    set_spelled(tokenizer, recipe.spelled, start.name)
    recipe = replace(recipe, normalise=choose_form(recipe.normalise, start.record))
    options = release.options(replace(options, languages=recipe.languages))
    read = read_splits(recipe, data, options, tokenizer)
    timed = _timed(recipe, start, tokenizer, read, earlier, started)
    plan = Plan.of(recipe, read.train.languages, bool(read.validation.features), timed)
    micro_batches = _fit_to_memory(plan.recipe, start, read)
    recipe = replace(plan.recipe, run=replace(plan.recipe.run, gradient_checkpointing=micro_batches.checkpointing))
    plan = replace(plan, recipe=recipe)

    set_seed(recipe.seed)
    model = _starting_model(recipe, start, tokenizer, read)
    update_record(model.config, finetuning=_finetuning_record(recipe, start, read, release))
    base_model = without_paths(start.name, "model")
    identity = run_identity(recipe, tokenizer, read.digest) | release.data_mark
    if timed:
        identity["timed"] = as_plain(timed)
    if release.identifies_model_by_weights:  # so that they can be moved
        identity["model's weights"] = weights_digest(model)[:16]
    else:
        identity["model"] = base_model
    if recipe.lora:
        model = _with_lora(model, recipe.lora, start)

    trainer = _trainer(recipe, model, tokenizer, read, earlier, micro_batches)
    with processes.main_process_first():
        earlier.claim(recipe, identity)
        if processes.is_main_process:
            earlier.remove_unfinished_checkpoints()
    if trainer.is_world_process_zero():
        _describe_data(recipe, tokenizer, read)
        show(plan.lines() + earlier.extension_lines(recipe) + micro_batches.summary)
        if earlier.step < trainer.args.max_steps:
            plan.warn()
    _train(trainer, earlier)
    average = try_average(trainer) if recipe.averages else None

    results = _results(trainer, plan, average, base_model, read)
    save_trained(trainer.accelerator, trainer.model, tokenizer, results, output, _all_inputs(read, start))
    return results


# The model


def _fit_to_memory(recipe: FinetuningRecipe, start: Checkpoint, read: TrainingData) -> MicroBatches:
    processes = connect_processes()
    config = (start.base or start).config
    needs = None
    if config.get("model_type") in ("t5", "mt5"):
        needs = MemoryNeeds(
            T5Config.from_dict(config),
            recipe.optimiser.kind,
            half=computes_in_half(recipe.run.precision),
            dropout=bool(recipe.dropout),
            lora_rank=recipe.lora.rank if recipe.lora else None,
            processes=processes.num_processes,
            is_sharded=is_sharded_launch(),
        )
    longest = longest_lengths(read.train)
    return fit_to_memory(recipe.run, micro_batch_size(recipe), needs, longest, processes.device, MEMORY_ADVICE)


def _starting_model(
    recipe: FinetuningRecipe,
    start: Checkpoint,
    tokenizer: PreTrainedTokenizerBase,
    read: TrainingData,
) -> PreTrainedModel:
    """Loads the model, and notes in its config how this run writes text."""
    model = load_for_training(start, "fine-tuning", dropout_rate=recipe.dropout)
    if len(tokenizer) > model.config.vocab_size:
        for features in (read.train.features, read.validation.features):
            check_vocabulary(model, [features.inputs.ids, features.labels.ids])
    if recipe.run.gradient_checkpointing:
        enable_gradient_checkpointing(model)

    codec = codec_of(tokenizer)
    if codec:
        record_inventory(model.config, codec)
    record_form(model.config, form_of(recipe.normalise))
    model.generation_config.max_length = recipe.max_target_tokens + 1  # with the start token
    return model


def _finetuning_record(
    recipe: FinetuningRecipe,
    start: Checkpoint,
    read: TrainingData,
    release: Release,
) -> dict[str, Any]:
    """What `generate` and `evaluate` must know of this run."""
    prefixes = _all_prefixes(recipe, read.prefixes, start)
    record: dict[str, Any] = {"task": recipe.task, "target_language_prefix": bool(prefixes), "prefixes": prefixes}
    record["longest_input"] = int(read.train.features.inputs.lengths.max())
    record["input_form"] = read.input_form
    if read.labels:
        record["labels"] = sorted(read.labels)
    if read.columns:
        record["columns"] = read.columns
    if recipe.language_prefix:
        record["language_prefix"] = True
    if recipe.metric:
        record["metric"] = recipe.metric
    if read.corrupt:
        record["corrupt"] = list(read.corrupt)
        record["piece_tokens"] = recipe.piece_tokens
    if read.held_out and not release.holds_out_by_language:
        record["held_out"] = as_plain(read.held_out)
    return record | release.data_mark


def _all_prefixes(recipe: FinetuningRecipe, trained_now: dict[str, str], start: Checkpoint) -> dict[str, str]:
    """This run's prefixes, and those of the same kind learned before, as their languages may still be asked for."""
    if start.record.get("finetuning", {}).get("language_prefix") and not recipe.language_prefix:
        message = (
            f"{start.name} was trained with --language-prefix, but this run does not use it; pass it to keep the "
            "prefixes"
        )
        warnings.warn(message, stacklevel=1)
    if not trained_now:
        return {}
    earlier = TrainedPrefixes.of(start.record, start.json(RESULTS_FILE))
    if earlier.are_language_prefixes != recipe.language_prefix:
        return trained_now
    prefixes = dict(trained_now)
    for language, prefix in (earlier.by_language or {}).items():
        prefixes.setdefault(language, prefix)
    return prefixes


def _all_inputs(read: TrainingData, start: Checkpoint) -> SeenInputs:
    """This run's inputs, and those that the starting model was fine-tuned on."""
    path = local_file_of(start, TRAINING_INPUTS)
    if earlier := path and SeenInputs.read(path):
        read.inputs.hashes.extend(earlier.hashes)
    return read.inputs


def _with_lora(model: PreTrainedModel, settings: LoraSettings, start: Checkpoint) -> PeftModel:
    require("peft")
    import peft

    layers = {name.rpartition(".")[2] for name, _ in model.named_modules()} | _FEED_FORWARD_INPUTS
    unknown = [name for name in settings.modules if name not in layers]
    if unknown:
        raise MyT5Error(f"lora.modules: the model has no layer {', '.join(unknown)}")
    update_record(model.config, base_weights=sample_digest(model))
    # The adapter names its base by this, and must find it from any working directory.
    folder = os.path.join(start.name, start.options.get("subfolder") or "")
    model.name_or_path = portable_name(folder) if os.path.isdir(folder) else start.name
    config = peft.LoraConfig(
        task_type="SEQ_2_SEQ_LM",
        r=settings.rank,
        lora_alpha=settings.alpha,
        target_modules=settings.modules,
    )
    adapted = peft.get_peft_model(model, config, revision=start.options.get("revision"))
    # Left to decide, peft would ask the Hub at every checkpoint whether the vocabulary has changed.
    adapted.save_pretrained = partial(adapted.save_pretrained, save_embedding_layers=False)
    return adapted


# Training


def _timed(
    recipe: FinetuningRecipe,
    start: Checkpoint,
    tokenizer: PreTrainedTokenizerBase,
    read: TrainingData,
    earlier: StoredWork,
    started: float,
) -> Timed | None:
    """What the recipe's minutes come to: as the run has recorded it, or else by a trial."""
    if earlier.timed:
        return earlier.timed.lasting(recipe.minutes)
    if recipe.minutes is None:
        return None
    if earlier.identity:
        steps = earlier.identity["steps"]
        raise MyT5Error(f"{earlier.output} was not begun with --minutes; resume it with --max-steps {steps} or more")

    trial = replace(recipe, minutes=None, steps=TRIAL_STEPS, run=replace(recipe.run, trackers=[]))
    trial = Plan.of(trial, read.train.languages, bool(read.validation.features)).recipe
    seconds = 60 * recipe.minutes
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the real run gives them
        loading_started = time.perf_counter()
        micro_batches = _fit_to_memory(trial, start, read)
        trial = replace(trial, run=replace(trial.run, gradient_checkpointing=micro_batches.checkpointing))
        model = _starting_model(trial, start, tokenizer, read)
        if trial.lora:
            model = _with_lora(model, trial.lora, start)
        trainer = RecipeTrainer(trial, model, tokenizer, read.train, read.validation, Path(folder), True, micro_batches)
        loading_seconds = time.perf_counter() - loading_started
        costs = measure_costs(trainer, read.train.features, seconds)
    del model, trainer
    release_memory()
    # The real run loads the model again, and at its end saves it, which takes about as long.
    seconds_left = seconds - (time.perf_counter() - started) - 2 * loading_seconds
    return Timed.of(recipe, costs, gather_object([seconds_left])[0])


def _trainer(
    recipe: FinetuningRecipe,
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    read: TrainingData,
    earlier: StoredWork,
    micro_batches: MicroBatches,
) -> RecipeTrainer:
    """Sets the Trainer up to resume as the run began."""
    folder = earlier.output / CHECKPOINTS_FOLDER
    release = earlier.release
    trainer = RecipeTrainer(
        recipe, model, tokenizer, read.train, read.validation, folder, release.fast_layers, micro_batches
    )
    trainer.isolates_validation = release.isolated_validation
    if read.validation.languages:
        trainer.args.metric_for_best_model = release.deciding_score
    if earlier.has_stopped_early(recipe.patience):
        trainer.end_at(earlier.step)
    return trainer


def _train(trainer: RecipeTrainer, earlier: StoredWork) -> None:
    try:
        trainer.train(resume_from_checkpoint=str(earlier.latest) if earlier.latest else None)
    except DivergedError as error:
        raise MyT5Error(f"{error}; {what_is_kept(earlier.output)}. Try a lower optimiser.learning_rate") from None
    last_step = trainer.state.global_step
    if last_step < trainer.recipe.total_steps and trainer.is_world_process_zero():
        best_step = trainer.state.best_global_step or last_step
        show([f"stopped early at step {last_step:,}: no validation since step {best_step:,} was better"])


# What the user is told


def _describe_data(recipe: FinetuningRecipe, tokenizer: PreTrainedTokenizerBase, read: TrainingData) -> None:
    """Shows the summary, and warns of what may spoil the run."""
    show(read.summary)
    read.form_check.warn()
    targets = read.validation.targets
    if recipe.metric and targets:
        choose_metric(recipe.task, recipe.metric).warn_if_unsuitable(targets, targets)
    for split, counts in read.unknown_tokens.items():
        if counts.inputs or counts.targets:
            counts.warn(split)
            break  # the summary has both splits
    if not is_spelling(tokenizer):
        return
    # Limits that suit codes may be too tight for letters.
    if read.train.truncated_inputs:
        warnings.warn(
            f"spelled text is longer, and {read.train.truncated_inputs:,} inputs are cut to "
            f"{recipe.max_input_tokens} tokens; to keep them whole, pass --set max_input_tokens=N",
            stacklevel=1,
        )
    if read.train.truncated_targets:
        warnings.warn(
            f"spelled text is longer, and {read.train.truncated_targets:,} targets are cut to "
            f"{recipe.max_target_tokens} tokens, where generation will stop too; "
            "to keep them whole, pass --set max_target_tokens=N",
            stacklevel=1,
        )


def _results(
    trainer: RecipeTrainer,
    plan: Plan,
    average: Average | None,
    base_model: str,
    read: TrainingData,
) -> dict[str, Any]:
    recipe = plan.recipe
    last_step = trainer.state.global_step
    best_step = trainer.state.best_global_step or last_step
    logged = {entry["step"]: entry for entry in validations(trainer.state.log_history)}
    figures = average.validation if average else logged.get(best_step)
    validation = None
    if figures:
        validation = scores_in(figures) | {"copy_score": read.copy_score}
    unknown = {split: counts.as_result() for split, counts in read.unknown_tokens.items()}
    return {
        **result_header("finetuning"),
        "base_model": base_model,
        **text_form(recipe, trainer.processing_class),
        "metric": recipe.metric_name,
        "languages": list(dict.fromkeys(read.train.languages)),
        "examples": len(read.train.features),
        "bad_records": read.bad_records,
        "truncated_inputs": read.train.truncated_inputs,
        "truncated_targets": read.train.truncated_targets,
        "unknown_tokens": unknown.get("training"),
        "validation_unknown_tokens": unknown.get("validation"),
        "peak_memory_mb": peak_memory_mb(trainer.accelerator.device),
        "best_step": best_step,
        "last_step": last_step,
        "epochs": plan.passes(last_step),
        "stopped_early": last_step < recipe.total_steps,
        "averaged_steps": average.steps if average else None,
        "validation": validation,
        "validation_inputs_seen_in_training": read.seen_in_validation,
        "minutes": plan.timed.minutes if plan.timed else None,
        "corrupt": list(read.corrupt) or None,
        "recipe": as_plain(recipe),
    }
