"""How likely a model finds given outputs, token by token and word by word. Needs no torch for an export."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.settings import Word

if TYPE_CHECKING:
    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.settings import Tokenizer

Rows = Sequence[Sequence[int]]


def token_log_probabilities(model: Model, inputs: Rows, outputs: Rows) -> list[list[float]]:
    """For one batch: the model's own log-probability of each token of each output, whatever chose it."""
    if isinstance(model, ExportedModel):
        return model.token_log_probabilities(inputs, outputs)
    from myt5_hf.decoding.torch_batches import read_outputs

    return read_outputs(model, inputs, outputs)


def scored_words(tokenizer: Tokenizer, text: str, ids: Sequence[int], log_probabilities: Sequence[float]) -> list[Word]:
    """Each word of an output, with the product of its tokens' probabilities. The space or eos after it counts too."""
    words = text.split()
    if not words:
        return []
    sums = [0.0] * len(words)
    written = ""
    waiting = 0.0  # of the tokens that have not added any text yet, such as the first bytes of a code
    start = 0  # the tokens before it end with a space, so they need not be decoded again
    words_before = 0
    for end, log_probability in enumerate(log_probabilities, 1):
        waiting += log_probability
        now = tokenizer.decode(list(ids[start:end]), skip_special_tokens=True)
        if now != written or end == len(log_probabilities):
            written = now
            begun = words_before + len(now.split())
            sums[min(max(begun - 1, 0), len(words) - 1)] += waiting
            waiting = 0.0
            if now.endswith(" "):
                start, words_before, written = end, begun, ""
    return [Word(word, math.exp(total)) for word, total in zip(words, sums, strict=True)]
