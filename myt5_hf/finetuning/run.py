"""Fine-tunes a checkpoint on all languages of a task together."""

import hashlib
import json
import math
import sys
from pathlib import Path
from typing import Any

from accelerate import PartialState
from transformers import TrainerCallback, set_seed

from myt5_hf.errors import MyT5Error
from myt5_hf.finetuning.examples import encode_examples
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.tasks import METRIC_OF_TASK, Example, read_split, require_split
from myt5_hf.finetuning.trainer import LANGUAGE_SCORE, RecipeTrainer
from myt5_hf.hub.finished_runs import CHECKPOINTS_FOLDER, check_output, save_trained
from myt5_hf.inputs.locations import resolve_name
from myt5_hf.inputs.outputs import write_json
from myt5_hf.inputs.recipes import as_plain, differences, without_paths
from myt5_hf.inputs.records import check_format, read_json
from myt5_hf.inputs.results import result_header
from myt5_hf.model.checkpoint import codec_of, load_model, load_tokenizer
from myt5_hf.model.pairing import record_inventory, update_record

RUN_FORMAT_VERSION = 1


class _Guard(TrainerCallback):
    def on_step_end(self, args: Any, state: Any, control: Any, **kwargs: Any) -> None:
        if state.global_step == state.max_steps:  # the last steps compete for the best checkpoint too
            control.should_evaluate, control.should_save = args.load_best_model_at_end, True

    def on_log(self, args: Any, state: Any, control: Any, logs: dict[str, Any], **kwargs: Any) -> None:
        if not math.isfinite(loss := float(logs.get("loss", 0))):
            raise MyT5Error(f"the loss is {loss} at step {state.global_step}; earlier checkpoints are kept")


def finetune(
    recipe: FinetuningRecipe,
    model_name: str,
    data: Path,
    output: Path,
    resume: bool = False,
    encoding: str | None = None,
    **hub_options: Any,
) -> dict[str, Any]:
    """Saves the checkpoint that scores best on validation, or the last if there is no validation split."""
    checkpoints = output / CHECKPOINTS_FOLDER
    check_output(output, resume)
    examples, held_out = _read_data(recipe, data, encoding)
    tokenizer = load_tokenizer(model_name, **hub_options)
    train, validation = (encode_examples(split, tokenizer, recipe) for split in (examples, held_out))

    set_seed(recipe.seed)
    model = load_model(model_name, dropout_rate=recipe.dropout, dtype="float32", **hub_options)
    if recipe.run.gradient_checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    if codec := codec_of(tokenizer):
        record_inventory(model.config, codec)
    finetuning = {"task": recipe.task, "target_language_prefix": recipe.adds_prefix}
    update_record(model.config, finetuning=finetuning)
    model.generation_config.max_length = recipe.max_target_tokens + 1
    trainer = RecipeTrainer(recipe, model, tokenizer, train, validation, checkpoints)
    trainer.add_callback(_Guard())

    settings = {key: value for key, value in as_plain(recipe).items() if key != "run"}
    data_hash = hashlib.sha256(json.dumps([examples, held_out]).encode()).hexdigest()[:16]
    base_model = without_paths(resolve_name(model_name), "model")
    identity = settings | {"model": base_model, "inventory": codec and codec.maps.fingerprint, "data": data_hash}
    with PartialState().main_process_first():
        _claim(checkpoints / "run.json", identity)
    if trainer.is_world_process_zero():
        print(
            f"{len(train.features):,} examples in {len(examples)} languages; truncated: {train.truncated_inputs:,} "
            f"inputs to {recipe.max_input_tokens} tokens, {train.truncated_targets:,} targets to "
            f"{recipe.max_target_tokens}" + ("" if held_out else ". No validation split: the last step is kept"),
            file=sys.stderr,
        )
    trainer.train(resume_from_checkpoint=_last_whole_checkpoint(checkpoints))

    results = {
        **result_header("finetuning"),
        "base_model": base_model,
        "metric": METRIC_OF_TASK[recipe.task],
        "languages": list(examples),
        "examples": len(train.features),
        "truncated_inputs": train.truncated_inputs,
        "truncated_targets": train.truncated_targets,
        **_best_validation(trainer.state),
        "recipe": as_plain(recipe),
    }
    save_trained(trainer.accelerator, trainer.model, tokenizer, results, output)
    return results


def _read_data(recipe: FinetuningRecipe, data: Path, encoding: str | None) -> tuple[dict[str, list[Example]], ...]:
    options = recipe.languages, recipe.adds_prefix, encoding
    train = read_split(recipe.task, data, "train", *options)
    require_split(train, data, "train", recipe.languages)
    validation = {} if data.is_file() else read_split(recipe.task, data, "validation", *options)
    return train, {language: found[: recipe.validation_examples] for language, found in validation.items()}


def _claim(path: Path, identity: dict[str, Any]) -> None:
    if not path.exists():
        write_json(path, {"format_version": RUN_FORMAT_VERSION, "identity": identity})
    elif changes := list(differences(check_format(read_json(path), RUN_FORMAT_VERSION, path)["identity"], identity)):
        raise MyT5Error(f"cannot resume {path.parent.parent}, as this run differs: {'; '.join(changes[:8])}")


def _last_whole_checkpoint(checkpoints: Path) -> str | None:
    """Trainer writes its state last, so a checkpoint without a readable one was cut off."""
    numbered = (path for path in checkpoints.glob("checkpoint-*") if path.name.partition("-")[2].isdigit())
    for folder in sorted(numbered, key=lambda path: -int(path.name.partition("-")[2])):
        try:
            read_json(folder / "trainer_state.json")
        except MyT5Error:
            continue
        return str(folder)
    return None


def _best_validation(state: Any) -> dict[str, Any]:
    validations = [entry for entry in state.log_history if "eval_score" in entry]
    if not validations:
        return {"best_step": state.global_step, "validation": None}
    best = max(validations, key=lambda entry: entry["eval_score"])
    start = f"eval_{LANGUAGE_SCORE}"
    languages = {key.removeprefix(start): value for key, value in best.items() if key.startswith(start)}
    return {"best_step": best["step"], "validation": {"score": best["eval_score"], "languages": languages}}
