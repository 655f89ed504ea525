"""Generates ids from ids with a torch model. For texts, and for any back end, there is `generate`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch

from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.texts import batches_of, generate
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.errors import MyT5Error
from myt5_hf.model.id_batches import check_vocabulary

__all__ = ["GenerationSettings", "generate", "generate_ids"]


def generate_ids(
    model: Any,
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    processors: Sequence[Any] = (),
    streamer: Any = None,
    forced_lengths: Sequence[int] | None = None,
    on_batch: Callable[[int], Any] = lambda count: None,
) -> list[list[int]]:
    """New ids for each input, without the eos. `forced_lengths` fixes their numbers, for timing random weights."""
    if streamer is not None and settings.num_beams > 1:
        raise MyT5Error("beam search cannot be streamed, as the best beam is known only at the end")
    if settings.stop_strings or settings.banned_words or settings.num_return_sequences > 1:
        raise MyT5Error("stop strings, banned words and several outputs are for `generate`, which works on texts")
    if settings.form:
        raise MyT5Error("normalise is for `generate`, which works on texts")
    check_vocabulary(model, inputs)
    run_batch = BatchRunner(model, replace(settings, draft=False) if forced_lengths else settings, processors)
    stream = None if streamer is None else lambda token: streamer.put(torch.tensor([token]))
    outputs: dict[int, list[int]] = {}
    for batch in batches_of(inputs, settings, streamer is not None):
        if streamer is not None:
            streamer.put(torch.tensor([[model.config.decoder_start_token_id]]))
        limits = [forced_lengths[index] for index in batch] if forced_lengths else None
        found = run_batch([inputs[index] for index in batch], stream, limits)
        outputs |= {index: hypotheses[0].ids for index, hypotheses in zip(batch, found, strict=True)}
        if streamer is not None:
            streamer.end()
        on_batch(len(batch))
    return [outputs[index] for index in range(len(inputs))]
