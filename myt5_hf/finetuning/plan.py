"""Settles how long a run is and how often it validates, and tells the user before it starts.

Nothing here needs torch.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

from myt5_hf.errors import MyT5Error
from myt5_hf.finetuning.recipe import FinetuningRecipe

_USUAL_MIN_VALIDATIONS = 10
_MANY_PASSES = 50
# A language is named if it gets this many times the passes of the whole data.
_MUCH_REPEATED = 1.5
_HOLD_OUT = "pass --validation-share 0.1, or add a validation split"
# A timed run spends about so much of its time on validations, and at most so much on a rising warm-up.
_VALIDATION_SHARE = 0.06
_WARMUP_SHARE = 0.1


class Costs(NamedTuple):
    """What was measured on this machine."""

    step_seconds: float
    validation_seconds: float
    """With saving a checkpoint."""


@dataclass(frozen=True)
class Timed:
    """What `minutes` came to. A run records it, and so resumes in the same way on any machine."""

    minutes: float
    steps: int
    most_warmup_steps: int
    validate_every_steps: int

    @classmethod
    def of(cls, recipe: FinetuningRecipe, costs: Costs, seconds_left: float) -> "Timed":
        """Fits the steps and the validations into the time that is left of the recipe's minutes."""
        assert recipe.minutes is not None
        affordable = math.floor(_VALIDATION_SHARE * seconds_left / costs.validation_seconds)
        validations = max(min(affordable, _USUAL_MIN_VALIDATIONS), _min_validations(recipe))
        steps = math.floor((seconds_left - validations * costs.validation_seconds) / costs.step_seconds)
        if recipe.run.min_validations == 1:  # the user has set the interval
            interval = recipe.run.validate_every_steps
            steps = math.floor(seconds_left / (costs.step_seconds + costs.validation_seconds / interval))
        else:
            interval = max(math.ceil(steps / validations), 1)
        if steps < 1:
            raise MyT5Error(
                f"--minutes {recipe.minutes:g} leaves no time to train: after loading, {max(seconds_left, 0):.0f} "
                f"seconds are left, a step takes {costs.step_seconds:.2g}, "
                f"and a validation {costs.validation_seconds:.2g}"
            )
        return cls(recipe.minutes, steps, max(round(_WARMUP_SHARE * steps), 1), interval)

    def lasting(self, minutes: float | None) -> "Timed":
        """The same run, extended to more minutes at the speed that it began with."""
        if minutes is None:
            return self
        return replace(self, minutes=minutes, steps=round(self.steps * (minutes / self.minutes)))

    def applied_to(self, recipe: FinetuningRecipe) -> FinetuningRecipe:
        """The recipe with steps in place of its minutes. If it has a length in steps or epochs, that stays."""
        optimiser = recipe.optimiser
        if optimiser.schedule == "cosine":  # in the others the warm-up is at the full rate
            optimiser = replace(optimiser, warmup_steps=min(optimiser.warmup_steps, self.most_warmup_steps))
        if recipe.minutes is None:
            return replace(recipe, optimiser=optimiser)
        run = recipe.run
        if run.min_validations != 1:
            run = replace(run, validate_every_steps=self.validate_every_steps, min_validations=1)
        return replace(recipe, steps=self.steps, minutes=None, optimiser=optimiser, run=run)


@dataclass(frozen=True)
class Plan:
    """A recipe, applied to data of a certain size."""

    recipe: FinetuningRecipe
    """It has `steps` and the true interval of validation, and no `epochs`."""
    examples: Counter[str]
    """How many training examples each language has."""
    validates: bool
    is_in_epochs: bool
    """Whether the user gave the length as passes over the data."""
    timed: Timed | None = None

    @classmethod
    def of(
        cls, recipe: FinetuningRecipe, languages: Sequence[str], validates: bool, timed: Timed | None = None
    ) -> "Plan":
        """Makes the plan for training examples in these `languages`, one for each example."""
        if timed:
            recipe = timed.applied_to(recipe)
        if not validates and recipe.patience:
            raise MyT5Error(f"--patience counts validations, and there is nothing to validate on; {_HOLD_OUT}")
        if not validates and recipe.averages:
            raise MyT5Error(f"average_checkpoints needs validation data to score the average; {_HOLD_OUT}")

        steps = recipe.steps
        if recipe.epochs:
            # Rounded first, or 1.1 epochs of 100 batches would be 111 steps.
            steps = max(math.ceil(round(recipe.epochs * len(languages) / recipe.batch_size, 6)), 1)
        assert steps is not None
        interval = recipe.run.validate_every_steps
        validations = _min_validations(recipe)
        if validates and validations > 1:
            interval = min(interval, max(steps // validations, 1))
        run = replace(recipe.run, validate_every_steps=interval)
        settled = replace(recipe, steps=steps, epochs=None, run=run)
        return cls(settled, Counter(languages), validates, is_in_epochs=bool(recipe.epochs), timed=timed)

    def passes(self, steps: int) -> float:
        """How many epochs this number of steps makes."""
        return steps * self.recipe.batch_size / self.examples.total()

    def lines(self) -> list[str]:
        """Writes the summary's lines on the run's length."""
        recipe = self.recipe
        steps = recipe.total_steps
        passes = self.passes(steps)
        lines = [
            f"plan: {steps:,} steps of {recipe.batch_size:,} examples, which is {passes:,.1f} passes "
            f"over the {self.examples.total():,} training examples"
        ]
        if self.timed and self.timed.steps == steps:
            lines.append(f"  so many steps fit into {self.timed.minutes:g} minutes on this machine")
        smallest, count = self.examples.most_common()[-1]
        most_passes = steps * recipe.batch_size / len(self.examples) / count
        if most_passes >= _MUCH_REPEATED * passes:
            lines.append(f"  languages are mixed at equal rates, so {smallest} gets {most_passes:,.1f} passes")
        if self.validates:
            line = f"  validation every {min(recipe.run.validate_every_steps, steps):,} steps"
            if recipe.patience:
                line += f"; the run stops after {recipe.patience:,} in a row without a better score"
            lines.append(line)
        return lines

    def warn(self) -> None:
        """Warns of a run that may waste its time, or keep a model that has only memorised its data."""
        recipe = self.recipe
        passes = self.passes(recipe.total_steps)
        is_deliberate = recipe.patience or ((self.is_in_epochs or self.timed) and self.validates)
        if passes > _MANY_PASSES and not is_deliberate:
            warnings.warn(
                f"this run makes {passes:,.0f} passes over its {self.examples.total():,} examples, so the model "
                "may only memorise them; choose fewer with --epochs, or stop early with --patience",
                stacklevel=1,
            )
        if not self.validates:
            warnings.warn(
                f"there is nothing to validate on, so the last step is kept, whatever its quality; {_HOLD_OUT}",
                stacklevel=1,
            )
        validations = math.ceil(recipe.total_steps / recipe.run.validate_every_steps)
        # The first validation is always the best so far, and after the last one the run ends anyway.
        if recipe.patience and validations < recipe.patience + 2:
            warnings.warn(
                f"--patience {recipe.patience} cannot stop a run that has only {validations:,} validations",
                stacklevel=1,
            )


def _min_validations(recipe: FinetuningRecipe) -> int:
    if recipe.run.min_validations:
        return recipe.run.min_validations
    if recipe.epochs or recipe.patience or recipe.averages:
        return max(_USUAL_MIN_VALIDATIONS, 2 * (recipe.patience or 0), 2 * recipe.average_checkpoints)
    return 1
