"""Chooses among a run's checkpoints by their validations: when to stop, and whether an average is better.

All of it follows from Trainer's log, which each checkpoint holds, so resuming cannot lose it.
"""

from __future__ import annotations

import shutil
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import torch
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from myt5_hf.diagnostics import logger
from myt5_hf.files.records import Record
from myt5_hf.finetuning.recipe import FinetuningRecipe

if TYPE_CHECKING:
    from myt5_hf.finetuning.trainer import RecipeTrainer

# Trainer writes this file of a checkpoint last.
STATE_FILE = "trainer_state.json"
# Parts of the keys in Trainer's log, as in `eval_normalised_score_of_de`.
LANGUAGE_SCORE = "score_of_"
NORMALISED = "normalised_"
DECIDING_SCORE = f"eval_{NORMALISED}score"


def checkpoint_folder(checkpoints: str | Path, step: int) -> Path:
    """Where Trainer saves this step."""
    return Path(checkpoints, f"checkpoint-{step}")


def validations(log: Sequence[Record]) -> list[Record]:
    """Lists the log's entries that are validations, in order."""
    return [entry for entry in log if "eval_score" in entry]


def is_out_of_patience(log: Sequence[Record], best_step: int | None, patience: int | None) -> bool:
    """Whether `patience` validations have followed the best one."""
    if not patience or not best_step:
        return False
    return sum(entry["step"] > best_step for entry in validations(log)) >= patience


def steps_to_average(log: Sequence[Record], recipe: FinetuningRecipe, lower_is_better: bool) -> list[int]:
    """Lists the last or the best validated steps, as the recipe says. Of equal ones the later counts."""
    ranked = validations(log)[::-1]
    if recipe.average_of == "best":
        ranked.sort(key=lambda entry: entry[DECIDING_SCORE], reverse=not lower_is_better)
    return sorted(entry["step"] for entry in ranked[: recipe.average_checkpoints])


def scores_in(validation: Record) -> Record:
    """Gives a logged validation as the results have it. Version 0.1 logged no normalised scores."""
    scores = {}
    for kind in ("", NORMALISED):
        prefix = f"eval_{kind}{LANGUAGE_SCORE}"
        keys = [key for key in validation if key.startswith(prefix)]
        scores[f"{kind}score"] = validation.get(f"eval_{kind}score")
        scores[f"{kind}languages"] = {key.removeprefix(prefix): validation[key] for key in keys}
    return scores


# Averaging


class Average(NamedTuple):
    """Averaged weights that were kept."""

    steps: list[int]
    validation: Record
    """As in Trainer's log."""


class KeepForAveraging(TrainerCallback):
    """Removes old checkpoints in Trainer's place, and spares those that the average may need."""

    def __init__(self, recipe: FinetuningRecipe) -> None:
        self._recipe = recipe

    def on_save(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        """Removes all checkpoints that are neither recent, nor the best, nor to be averaged."""
        if not args.should_save:
            return
        log = validations(state.log_history)
        kept = {state.best_global_step, *(entry["step"] for entry in log[-2:])}
        # If the newest is damaged, the run resumes from the one before, with the choice of that time.
        for known in (log, log[:-1]):
            kept.update(steps_to_average(known, self._recipe, not args.greater_is_better))
        for entry in log:
            if entry["step"] not in kept:
                shutil.rmtree(checkpoint_folder(args.output_dir, entry["step"]), ignore_errors=True)


def try_average(trainer: RecipeTrainer) -> Average | None:
    """Gives a trained model the average of its checkpoints, if that validates at least as well as the best.

    Otherwise the model keeps the best checkpoint's weights, and the result is None.
    """
    trainer.accelerator.wait_for_everyone()
    steps = _available_steps(trainer)
    best_score = trainer.state.best_metric
    if len(steps) < 2 or best_score is None:
        warnings.warn("there are too few checkpoints to average, so a single one is kept", stacklevel=1)
        return None

    _load_average(trainer, steps)
    validation = trainer.validate()
    score = validation[DECIDING_SCORE]
    is_kept = not trainer.metric.is_better(best_score, score)
    if trainer.is_world_process_zero():
        listed = ", ".join(map(str, steps))
        figures = f"{trainer.metric.name} {score:.2f}, compared with {best_score:.2f} for the best step"
        logger.info("the average of steps %s: %s, so it is %s", listed, figures, "kept" if is_kept else "not kept")
    if is_kept:
        return Average(steps, validation)
    trainer.load_step(trainer.state.best_global_step)
    return None


def _available_steps(trainer: RecipeTrainer) -> list[int]:
    steps = []
    for step in steps_to_average(trainer.state.log_history, trainer.recipe, trainer.metric.lower_is_better):
        folder: Path = checkpoint_folder(trainer.args.output_dir, step)
        if (folder / STATE_FILE).exists():
            steps.append(step)
        else:
            warnings.warn(f"{folder} is missing, so it is left out of the average", stacklevel=1)
    return steps


@torch.no_grad()
def _load_average(trainer: RecipeTrainer, steps: list[int]) -> None:
    sums = [torch.zeros_like(parameter, device="cpu") for parameter in trainer.trained_parameters]
    for step in steps:
        trainer.load_step(step)
        for total, parameter in zip(sums, trainer.trained_parameters, strict=True):
            total += parameter.cpu()
    for total, parameter in zip(sums, trainer.trained_parameters, strict=True):
        parameter.copy_(total / len(steps))
