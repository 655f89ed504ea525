"""Chooses among a run's checkpoints by their validations: when to stop, and which to keep.

All of it follows from Trainer's log, which each checkpoint holds, so resuming cannot lose it.
"""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path

from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from myt5_hf.files.records import Record
from myt5_hf.finetuning.recipe import FinetuningRecipe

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
