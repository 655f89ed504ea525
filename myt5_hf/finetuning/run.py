"""Fine-tunes a checkpoint on all languages of a task together."""

import os
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

from accelerate import PartialState
from transformers import set_seed

from myt5_hf.codec.unicode_form import form_of
from myt5_hf.data.examples import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.tasks import METRIC_OF_TASK
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import RESULTS_FILE, read_json, result_header
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.recipe import FinetuningRecipe, LoraSettings
from myt5_hf.finetuning.spelled_choice import set_spelled
from myt5_hf.finetuning.trainer import LANGUAGE_SCORE, NORMALISED, RecipeTrainer
from myt5_hf.finetuning.training_data import TrainingData, read_training_data
from myt5_hf.model.adapters import sample_digest, weights_digest
from myt5_hf.model.batching import check_vocabulary
from myt5_hf.model.checkpoint import Checkpoint, choose_form, record_form, record_inventory, update_record
from myt5_hf.model.devices import peak_memory_mb
from myt5_hf.model.loading import load_for_training, load_tokenizer
from myt5_hf.optimising.divergence import DivergedError
from myt5_hf.publishing import run_output as finished_runs
from myt5_hf.publishing.run_output import (
    CHECKPOINTS_FOLDER,
    check_output,
    claim_run,
    protect_model,
    save_trained,
    stored_run,
)
from myt5_hf.tokenizer.plain import codec_of, is_spelling

RUN_FORMAT_VERSION = finished_runs.RUN_FORMAT_VERSION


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
    """Saves the checkpoint that scores best on validation, or the last if there is no validation split."""
    checkpoints = output / CHECKPOINTS_FOLDER
    check_output(output, resume)
    latest = _last_whole_checkpoint(checkpoints)
    protect_model(output, _step_of(latest) if latest else 0, recipe.steps, "--model")
    first_release = "kind" not in (stored_run(output) or {"kind": None})
    start = Checkpoint(model_name, **hub_options).require_torch_weights("fine-tuning")
    tokenizer = load_tokenizer(start)
    set_spelled(tokenizer, recipe.spelled, start.name)
    spelled = is_spelling(tokenizer)
    recipe = replace(recipe, normalise=choose_form(recipe.normalise, start.record))
    text_form = {"spelled": spelled, "normalise": form_of(recipe.normalise)}
    options = replace(options or DataOptions(encoding), languages=recipe.languages)
    read = read_training_data(recipe, data, options, tokenizer, first_release)

    if read.validation.features and METRIC_OF_TASK[recipe.task] == "chrf":
        require("sacrebleu")
    set_seed(recipe.seed)
    model = _starting_model(recipe, start, tokenizer, read)
    base_model = without_paths(start.name, "model")
    codec = codec_of(tokenizer)
    identity = {key: value for key, value in as_plain(recipe).items() if key != "run"}
    identity |= text_form | {"inventory": codec and codec.maps.fingerprint, "data": read.digest}
    if spelled:  # earlier releases skip the settings that they do not know, and would resume with codes
        identity["inventory"] += " spelled"
    # Weights count by their content, so that they can be moved. The first release knew only their folder's name.
    identity |= {"model": base_model} if first_release else {"model's weights": weights_digest(model)[:16]}
    if recipe.lora:
        model = _with_lora(model, recipe.lora, start)
    trainer = RecipeTrainer(recipe, model, tokenizer, read.train, read.validation, checkpoints)
    if first_release and read.validation.languages:  # its earlier checkpoints have only this score
        trainer.args.metric_for_best_model = "score"
    defaults = as_plain(FinetuningRecipe(recipe.task, recipe.steps, spelled=False))
    with PartialState().main_process_first():
        claim_run(output, "finetuning", identity, defaults)
    if trainer.is_world_process_zero():
        show(read.summary)
        read.form_check.warn()
        if spelled:
            _warn_of_cut_spelling(recipe, read)
    try:
        trainer.train(resume_from_checkpoint=latest and str(latest))
    except DivergedError as error:
        kept = _last_whole_checkpoint(checkpoints)
        state = f"the last good checkpoint is {kept}" if kept else "nothing was saved"
        raise MyT5Error(f"{error}; {state}. Try a lower optimiser.learning_rate") from None

    results = {
        **result_header("finetuning"),
        "base_model": base_model,
        **text_form,
        "metric": METRIC_OF_TASK[recipe.task],
        "languages": list(dict.fromkeys(read.train.languages)),
        "examples": len(read.train.features),
        "bad_records": read.bad_records,
        "truncated_inputs": read.train.truncated_inputs,
        "truncated_targets": read.train.truncated_targets,
        "peak_memory_mb": peak_memory_mb(trainer.accelerator.device),
        **_best_validation(trainer.state),
        "recipe": as_plain(recipe),
    }
    save_trained(trainer.accelerator, trainer.model, tokenizer, results, output)
    return results


def _warn_of_cut_spelling(recipe: FinetuningRecipe, read: TrainingData) -> None:
    """Warns of examples that are too long, as limits that suit codes may be too tight for letters."""
    if cut := read.train.truncated_inputs:
        warnings.warn(
            f"spelled text is longer, and {cut:,} inputs are cut to {recipe.max_input_tokens} tokens; to keep them "
            "whole, pass --set max_input_tokens=N",
            stacklevel=1,
        )
    if cut := read.train.truncated_targets:
        warnings.warn(
            f"spelled text is longer, and {cut:,} targets are cut to {recipe.max_target_tokens} tokens, where "
            "generation will stop too; to keep them whole, pass --set max_target_tokens=N",
            stacklevel=1,
        )


def _starting_model(recipe: FinetuningRecipe, start: Checkpoint, tokenizer: Any, read: TrainingData) -> Any:
    model = load_for_training(start, "fine-tuning", dropout_rate=recipe.dropout)
    splits = read.train.features, read.validation.features
    if len(tokenizer) > model.config.vocab_size:
        check_vocabulary(model, (rows.ids for features in splits for rows in (features.inputs, features.labels)))
    if recipe.run.gradient_checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    if codec := codec_of(tokenizer):
        record_inventory(model.config, codec)
    record_form(model.config, form_of(recipe.normalise))
    # What the model learned before may still be asked for.
    earlier = read.prefixes and TrainedPrefixes.of(start.record, start.json(RESULTS_FILE)).by_language
    prefixes = read.prefixes | {name: text for name, text in (earlier or {}).items() if name not in read.prefixes}
    update_record(
        model.config, finetuning={"task": recipe.task, "target_language_prefix": bool(prefixes), "prefixes": prefixes}
    )
    model.generation_config.max_length = recipe.max_target_tokens + 1
    return model


def _with_lora(model: Any, settings: LoraSettings, start: Checkpoint) -> Any:
    require("peft")
    import peft

    present = {name.rpartition(".")[2] for name, _ in model.named_modules()}
    if unknown := [name for name in settings.modules if name not in present | {"wi", "wi_0", "wi_1"}]:
        raise MyT5Error(f"lora.modules: the model has no layer {', '.join(unknown)}")
    update_record(model.config, base_weights=sample_digest(model))
    # The adapter names its base by this, and must find it from any working directory.
    name = os.path.join(start.name, start.options.get("subfolder") or "")
    model.name_or_path = os.path.abspath(name) if os.path.isdir(name) else start.name
    config = peft.LoraConfig(
        task_type="SEQ_2_SEQ_LM", r=settings.rank, lora_alpha=settings.alpha, target_modules=settings.modules
    )
    return peft.get_peft_model(model, config, revision=start.options.get("revision"))


def _step_of(checkpoint: Path) -> int:
    return int(checkpoint.name.partition("-")[2])


def _last_whole_checkpoint(checkpoints: Path) -> Path | None:
    """Trainer writes its state last, so a checkpoint without a readable one was cut off."""
    numbered = (path for path in checkpoints.glob("checkpoint-*") if path.name.partition("-")[2].isdigit())
    for folder in sorted(numbered, key=_step_of, reverse=True):
        try:
            read_json(folder / "trainer_state.json")
        except MyT5Error:
            continue
        return folder
    return None


def _best_validation(state: Any) -> dict[str, Any]:
    step = state.best_global_step or state.global_step
    best = next((entry for entry in state.log_history if "eval_score" in entry and entry["step"] == step), None)
    if best is None:
        return {"best_step": step, "validation": None}
    validation = {}
    for kind in ("", NORMALISED):
        start = f"eval_{kind}{LANGUAGE_SCORE}"
        validation[f"{kind}score"] = best.get(f"eval_{kind}score")
        validation[f"{kind}languages"] = {key.removeprefix(start): best[key] for key in best if key.startswith(start)}
    return {"best_step": step, "validation": validation}
