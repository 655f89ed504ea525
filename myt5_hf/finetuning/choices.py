"""The settings of a fine-tuning recipe that are arguments of `finetune`, and so flags, too."""

from dataclasses import dataclass
from typing import Annotated

from myt5_hf.codec.unicode_form import Normalising
from myt5_hf.settings import Count, Flag, Positive


@dataclass(frozen=True, kw_only=True)
class FinetuningChoices(Normalising):
    """The recipe and the job both inherit these. Each is None by default, which in the job leaves it to the recipe."""

    epochs: Positive | None = None
    """Train for this many epochs, instead of a number of steps."""
    minutes: Positive | None = None
    """Train for about this long, instead of a number of steps. A short trial finds how many steps fit."""
    patience: Count | None = None
    """Stop early after this many validations in a row without a better score."""
    metric: Annotated[str | None, Flag(metavar="NAME", type=str.lower)] = None
    """The metric that selects the best checkpoint, such as `cer`, instead of the task's own."""
    spelled: bool | None = None
    """Write text letter by letter, without codes, for tasks that depend on spelling. If nothing says, the checkpoint
    decides."""
