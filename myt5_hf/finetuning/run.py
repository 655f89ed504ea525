"""A fine-tuning run from start to end: it loads a checkpoint, trains it, and saves the best step."""

from __future__ import annotations

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

from transformers import set_seed

from myt5_hf.codec.unicode_form import form_of
from myt5_hf.data.earlier_rules import DATA_RULES, options_for_run
from myt5_hf.data.options import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import RESULTS_FILE, read_json, result_header
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.recipe import FinetuningRecipe, LoraSettings
from myt5_hf.finetuning.spelled_choice import set_spelled
from myt5_hf.finetuning.trainer import LANGUAGE_SCORE, NORMALISED, STATE_FILE, RecipeTrainer
from myt5_hf.finetuning.training_data import TrainingData, read_training_data
from myt5_hf.model.adapters import sample_digest, weights_digest
from myt5_hf.model.batching import check_vocabulary
from myt5_hf.model.checkpoint import (
    Checkpoint,
    choose_form,
    record_form,
    record_inventory,
    update_record,
)
from myt5_hf.model.devices import peak_memory_mb
from myt5_hf.model.loading import load_for_training, load_tokenizer, quiet_transformers
from myt5_hf.optimising.divergence import DivergedError
from myt5_hf.optimising.run_setup import connect_processes
from myt5_hf.publishing.run_output import (
    CHECKPOINTS_FOLDER,
    check_output,
    claim_run,
    protect_model,
    save_trained,
    stored_run,
)
from myt5_hf.tokenizer.plain import codec_of, is_spelling

if TYPE_CHECKING:
    from peft import PeftModel
    from transformers import PreTrainedModel, PreTrainedTokenizerBase, TrainerState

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
    processes = connect_processes()
    with processes.main_process_first():  # checking may finish a replacement that was cut off
        check_output(output, resume)
    latest = _last_whole_checkpoint(output)
    protect_model(output, _step_of(latest) if latest else 0, recipe.steps, "--model")
    stored = stored_run(output)
    first_release = stored is not None and "kind" not in stored  # version 0.1 began this run
    processes.wait_for_everyone()  # or a slow process would find what a fast one has written

    start = Checkpoint(model_name, **hub_options).require_torch_weights("fine-tuning")
    tokenizer = load_tokenizer(start)
    set_spelled(tokenizer, recipe.spelled, start.name)
    recipe = replace(recipe, normalise=choose_form(recipe.normalise, start.record))
    options = replace(options or DataOptions(encoding), languages=recipe.languages)
    options = options_for_run(options, stored["identity"] if stored else None)
    read = read_training_data(recipe, data, options, tokenizer, first_release)
    if read.validation.features and METRIC_OF_TASK[recipe.task] == "chrf":
        require("sacrebleu")

    set_seed(recipe.seed)
    # A run that an earlier release began keeps that release's way of reading data, and has no mark.
    data_rules = {} if options.earlier_rules else {"data_rules": DATA_RULES}
    model = _starting_model(recipe, start, tokenizer, read, data_rules)
    base_model = without_paths(start.name, "model")
    identity = _identity(recipe, tokenizer, read) | data_rules
    if first_release:  # it knew the base model only by its folder's name
        identity["model"] = base_model
    else:  # weights count by their content, so that they can be moved
        identity["model's weights"] = weights_digest(model)[:16]
    if recipe.lora:
        model = _with_lora(model, recipe.lora, start)

    checkpoints = output / CHECKPOINTS_FOLDER
    trainer = RecipeTrainer(recipe, model, tokenizer, read.train, read.validation, checkpoints)
    if first_release and read.validation.languages:  # its checkpoints have only this score
        trainer.args.metric_for_best_model = "score"
    defaults = as_plain(FinetuningRecipe(recipe.task, recipe.steps, spelled=False))
    with processes.main_process_first():
        claim_run(output, "finetuning", identity, defaults)
    if trainer.is_world_process_zero():
        _describe_data(recipe, tokenizer, read)
    _train(trainer, latest, output)

    results = _results(trainer, base_model, tokenizer, read)
    save_trained(trainer.accelerator, trainer.model, tokenizer, results, output)
    return results


# The model


def _starting_model(
    recipe: FinetuningRecipe,
    start: Checkpoint,
    tokenizer: PreTrainedTokenizerBase,
    read: TrainingData,
    data_rules: dict[str, int],
) -> PreTrainedModel:
    """Loads the model, and notes in its config what this run makes of it."""
    model = load_for_training(start, "fine-tuning", dropout_rate=recipe.dropout)
    if len(tokenizer) > model.config.vocab_size:
        for features in (read.train.features, read.validation.features):
            check_vocabulary(model, [features.inputs.ids, features.labels.ids])
    if recipe.run.gradient_checkpointing:
        _enable_gradient_checkpointing(model)

    codec = codec_of(tokenizer)
    if codec:
        record_inventory(model.config, codec)
    record_form(model.config, form_of(recipe.normalise))
    prefixes = _all_prefixes(read.prefixes, start)
    record = {"task": recipe.task, "target_language_prefix": bool(prefixes), "prefixes": prefixes}
    if read.held_out and data_rules:  # the earlier rules have no one threshold
        record["held_out"] = as_plain(read.held_out)
    update_record(model.config, finetuning=record | data_rules)
    model.generation_config.max_length = recipe.max_target_tokens + 1  # with the start token
    return model


def _enable_gradient_checkpointing(model: PreTrainedModel) -> None:
    options = {"use_reentrant": False}
    if hasattr(model, "activation_checkpointing_enable"):
        model.activation_checkpointing_enable(options)
    else:  # its name in older versions of transformers, which later ones deprecate
        model.gradient_checkpointing_enable(options)


def _all_prefixes(trained_now: dict[str, str], start: Checkpoint) -> dict[str, str]:
    """This run's prefixes, and those learned before, as their languages may still be asked for."""
    if not trained_now:
        return {}
    earlier = TrainedPrefixes.of(start.record, start.json(RESULTS_FILE)).by_language or {}
    prefixes = dict(trained_now)
    for language, prefix in earlier.items():
        prefixes.setdefault(language, prefix)
    return prefixes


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
    model.name_or_path = os.path.abspath(folder) if os.path.isdir(folder) else start.name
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


# Starting and resuming


def _identity(
    recipe: FinetuningRecipe,
    tokenizer: PreTrainedTokenizerBase,
    read: TrainingData,
) -> dict[str, Any]:
    """All that must stay the same when the run is resumed, except the base model."""
    identity = as_plain(recipe) | _text_form(recipe, tokenizer)
    del identity["run"]
    codec = codec_of(tokenizer)
    identity["inventory"] = codec.maps.fingerprint if codec else None
    if is_spelling(tokenizer):
        # Earlier releases skip the settings that they do not know, and would resume with codes.
        identity["inventory"] += " spelled"
    identity["data"] = read.digest
    return identity


def _text_form(recipe: FinetuningRecipe, tokenizer: PreTrainedTokenizerBase) -> dict[str, Any]:
    return {"spelled": is_spelling(tokenizer), "normalise": form_of(recipe.normalise)}


def _last_whole_checkpoint(output: Path) -> Path | None:
    """Trainer writes its state last, so a checkpoint without a readable one was cut off."""
    folders = (output / CHECKPOINTS_FOLDER).glob("checkpoint-*")
    numbered = [folder for folder in folders if folder.name.partition("-")[2].isdigit()]
    for folder in sorted(numbered, key=_step_of, reverse=True):
        try:
            read_json(folder / STATE_FILE)
        except MyT5Error:
            continue
        return folder
    return None


def _step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.partition("-")[2])


def _train(trainer: RecipeTrainer, latest: Path | None, output: Path) -> None:
    try:
        trainer.train(resume_from_checkpoint=str(latest) if latest else None)
    except DivergedError as error:
        kept = _last_whole_checkpoint(output)
        state = f"the last good checkpoint is {kept}" if kept else "nothing was saved"
        raise MyT5Error(f"{error}; {state}. Try a lower optimiser.learning_rate") from None


# What the user is told


def _describe_data(recipe: FinetuningRecipe, tokenizer: PreTrainedTokenizerBase, read: TrainingData) -> None:
    """Shows the summary, and warns of what may spoil the run."""
    show(read.summary)
    read.form_check.warn()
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
    base_model: str,
    tokenizer: PreTrainedTokenizerBase,
    read: TrainingData,
) -> dict[str, Any]:
    recipe = trainer.recipe
    best_step = trainer.state.best_global_step or trainer.state.global_step
    unknown = {split: counts.as_result() for split, counts in read.unknown_tokens.items()}
    return {
        **result_header("finetuning"),
        "base_model": base_model,
        **_text_form(recipe, tokenizer),
        "metric": METRIC_OF_TASK[recipe.task],
        "languages": list(dict.fromkeys(read.train.languages)),
        "examples": len(read.train.features),
        "bad_records": read.bad_records,
        "truncated_inputs": read.train.truncated_inputs,
        "truncated_targets": read.train.truncated_targets,
        "unknown_tokens": unknown.get("training"),
        "validation_unknown_tokens": unknown.get("validation"),
        "peak_memory_mb": peak_memory_mb(trainer.accelerator.device),
        "best_step": best_step,
        "validation": _validation_at(best_step, trainer.state),
        "recipe": as_plain(recipe),
    }


def _validation_at(step: int, state: TrainerState) -> dict[str, Any] | None:
    """The scores that Trainer logged at this step. Version 0.1 logged no normalised ones."""
    validations = (entry for entry in state.log_history if "eval_score" in entry)
    entry = next((entry for entry in validations if entry["step"] == step), None)
    if entry is None:
        return None
    scores = {}
    for kind in ("", NORMALISED):
        prefix = f"eval_{kind}{LANGUAGE_SCORE}"
        keys = [key for key in entry if key.startswith(prefix)]
        scores[f"{kind}score"] = entry.get(f"eval_{kind}score")
        scores[f"{kind}languages"] = {key.removeprefix(prefix): entry[key] for key in keys}
    return scores
