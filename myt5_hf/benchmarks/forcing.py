"""Outputs that are given beforehand, so that the time of a search does not depend on what the weights say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from myt5_hf.decoding.lengths import batches_of
from myt5_hf.decoding.processors import Processor
from myt5_hf.decoding.search import GrowingOutput, Search
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import inferring

if TYPE_CHECKING:
    from transformers import PreTrainedModel


@dataclass
class ForcedOutput(GrowingOutput):
    """An output whose tokens, or only whose length, is fixed."""

    forced: Sequence[int] | None = None
    """The tokens to take, whatever the scores."""
    ends_at_eos: bool = True

    def take(self, token: int, log_probability: float | None) -> int:
        """Scores the model's choice, and returns the forced token in its place."""
        chosen = super().take(token, log_probability)
        return chosen if self.forced is None else self.forced[len(self.ids)]

    def append(self, token: int, eos_id: int | None) -> None:
        """Writes the token."""
        super().append(token, eos_id if self.ends_at_eos else None)


def generate_lengths(
    model: PreTrainedModel,
    inputs: Sequence[Sequence[int]],
    lengths: Sequence[int],
    settings: GenerationSettings,
    processors: Sequence[Processor] = (),
) -> list[list[int]]:
    """Searches greedily and without drafts, until each output has its length."""
    outputs = [ForcedOutput(row, length, ends_at_eos=False) for row, length in zip(inputs, lengths, strict=True)]
    with inferring(model):
        search = Search(model, replace(settings, draft=False), processors)
        for batch in batches_of(inputs, settings, one_by_one=False):
            search.run([outputs[index] for index in batch])
    return [output.ids for output in outputs]
