"""Averages a run's checkpoints, and keeps the average if it validates well."""

import warnings
from pathlib import Path
from typing import NamedTuple

import torch

from myt5_hf.diagnostics import logger
from myt5_hf.files.records import Record
from myt5_hf.finetuning.best_checkpoint import DECIDING_SCORE, checkpoint_folder, steps_to_average
from myt5_hf.finetuning.trainer import RecipeTrainer
from myt5_hf.model.run_folders import TRAINER_STATE


class Average(NamedTuple):
    """Averaged weights that were kept."""

    steps: list[int]
    validation: Record
    """As in Trainer's log."""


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
        if (folder / TRAINER_STATE).exists():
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
