"""The settings about memory that pretraining and fine-tuning share. This needs no torch."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any, Protocol, TypeVar

Recipe = TypeVar("Recipe")


class MemorySettings(Protocol):
    """The part of a recipe's section `run` that decides how much memory it takes."""

    @property
    def micro_batch_size(self) -> int:
        """The most examples in one pass."""

    @property
    def gradient_checkpointing(self) -> bool:
        """Whether activations are computed again."""

    @property
    def automatic(self) -> Sequence[str]:
        """The settings that may be changed to suit the device."""

    @property
    def memory_gb(self) -> float | None:
        """The memory to plan for, if not what is free."""


def keep_users_choices(recipe: Recipe, given: Collection[str]) -> Recipe:
    """Takes each setting that the user has `given` out of `run.automatic`, unless they gave that list too."""
    if "run.automatic" in given:
        return recipe
    whole: Any = recipe
    automatic = [name for name in whole.run.automatic if f"run.{name}" not in given]
    return replace(whole, run=replace(whole.run, automatic=automatic))
