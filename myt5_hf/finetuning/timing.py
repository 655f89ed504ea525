"""Finds how many steps fit into `--minutes`, by a short trial run that is thrown away.

The real run then has a fixed number of steps, so it repeats and resumes as any other does.
"""

from __future__ import annotations

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING

from accelerate.utils import gather_object
from transformers import TrainerCallback, TrainerControl, TrainerState, TrainingArguments

from myt5_hf.finetuning.plan import Costs
from myt5_hf.finetuning.progress import Progress
from myt5_hf.model.devices import synchronise

if TYPE_CHECKING:
    from myt5_hf.finetuning.features import Features
    from myt5_hf.finetuning.trainer import RecipeTrainer

TRIAL_STEPS = 200
_TRIAL_SHARE = 0.04
_LONGEST_TRIAL_SECONDS = 30
_FEWEST_TRIAL_STEPS = 3
# Saving is not tried. A checkpoint holds the weights and the optimiser's state, and disks are about so fast.
_SAVED_BYTES_PER_PARAMETER = 12
_SAVED_BYTES_PER_SECOND = 200e6


def measure_costs(trainer: RecipeTrainer, features: Features, seconds: float) -> Costs:
    """Trains for a small share of `seconds`, saves nothing, and validates once. All processes get one answer."""
    clock = _StepClock(min(_TRIAL_SHARE * seconds, _LONGEST_TRIAL_SECONDS))
    trainer.remove_callback(Progress)
    trainer.add_callback(clock)
    trainer.train()

    started = time.perf_counter()
    if trainer.eval_dataset:
        trainer.validate()
    parameters = sum(parameter.numel() for parameter in trainer.trained_parameters)
    saving_seconds = parameters * _SAVED_BYTES_PER_PARAMETER / _SAVED_BYTES_PER_SECOND
    validation_seconds = time.perf_counter() - started + saving_seconds
    return gather_object([Costs(_seconds_per_step(trainer, features, clock.ends), validation_seconds)])[0]


def _seconds_per_step(trainer: RecipeTrainer, features: Features, ends: list[float]) -> float:
    """Scales the time by tokens, as batches are sorted by length and a few of them may be untypical."""
    lengths = features.inputs.lengths + features.labels.lengths
    tokens = lengths[list(trainer.order)].reshape(-1, trainer.recipe.batch_size).sum(axis=1)
    # The first steps also allocate memory and compile kernels.
    first_timed = max(len(ends) // 2, 1)
    seconds = ends[-1] - ends[first_timed - 1]
    return float(seconds * tokens.mean() / tokens[first_timed : len(ends)].sum())


@dataclass
class _StepClock(TrainerCallback):
    """Notes when each step ends, and stops the run once `seconds` have passed since the first."""

    seconds: float

    def __post_init__(self) -> None:
        self.ends: list[float] = []

    def on_step_end(self, args: TrainingArguments, state: TrainerState, control: TrainerControl, **_: object) -> None:
        """Also takes back any validation or checkpoint that is due."""
        synchronise(args.device)
        self.ends.append(time.perf_counter())
        is_time_up = len(self.ends) >= _FEWEST_TRIAL_STEPS and self.ends[-1] - self.ends[0] >= self.seconds
        control.should_training_stop |= gather_object([is_time_up])[0]
        control.should_evaluate = False
        control.should_save = False
