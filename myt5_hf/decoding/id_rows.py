"""Generates for rows of ids with a torch model. It needs no tokenizer."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from myt5_hf.decoding.lengths import batches_of
from myt5_hf.decoding.processors import Processor
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.errors import MyT5Error
from myt5_hf.model.batching import check_vocabulary

if TYPE_CHECKING:
    from transformers import PreTrainedModel


def generate_ids(
    model: PreTrainedModel,
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    processors: Sequence[Processor] = (),
) -> list[list[int]]:
    """The new ids for each input, without the eos."""
    refuse_settings_for_texts(settings)
    check_vocabulary(model, inputs)
    runner = BatchRunner(model, settings, processors)
    outputs: dict[int, list[int]] = {}
    for batch in batches_of(inputs, settings, one_by_one=False):
        found = runner([inputs[index] for index in batch])
        outputs |= {index: best.ids for index, (best, *_) in zip(batch, found, strict=True)}
    return [outputs[index] for index in range(len(inputs))]


def refuse_settings_for_texts(settings: GenerationSettings) -> None:
    """Refuses the settings that ids cannot honour."""
    if settings.stop_strings or settings.banned_words or settings.num_return_sequences > 1:
        raise MyT5Error("stop strings, banned words and several outputs are for `generate`, which works on texts")
    if settings.form:
        raise MyT5Error("normalise is for `generate`, which works on texts")
    if settings.is_restricted or settings.word_scores:
        raise MyT5Error("restrictions and the scores of words are for `generate`, which works on texts")
    if settings.chunk or settings.prefix:
        raise MyT5Error("chunk and prefix are for `generate`, which works on texts")
