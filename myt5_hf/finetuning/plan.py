"""Settles how long a run is and how often it validates, and tells the user before it starts.

Nothing here needs torch.
"""

import math
import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

from myt5_hf.errors import MyT5Error
from myt5_hf.finetuning.recipe import FinetuningRecipe

_USUAL_MIN_VALIDATIONS = 10
_MANY_PASSES = 50
# A language is named if it gets this many times the passes of the whole data.
_MUCH_REPEATED = 1.5
_HOLD_OUT = "pass --validation-share 0.1, or add a validation split"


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

    @classmethod
    def of(cls, recipe: FinetuningRecipe, languages: Sequence[str], validates: bool) -> "Plan":
        """Makes the plan for training examples in these `languages`, one for each example."""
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
        return cls(settled, Counter(languages), validates, is_in_epochs=bool(recipe.epochs))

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
        is_deliberate = recipe.patience or (self.is_in_epochs and self.validates)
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
