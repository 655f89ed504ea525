"""What greedy search and beam search both do with a step's scores: process them, and fetch the result.

Each fetch makes the host wait for a GPU, so a search fetches once per decoder pass. For a small
vocabulary it fetches all scores. For a large one it fetches only the tokens that it chose.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor
from transformers import (
    MinNewTokensLengthLogitsProcessor,
    NoRepeatNGramLogitsProcessor,
    RepetitionPenaltyLogitsProcessor,
    TemperatureLogitsWarper,
    TopKLogitsWarper,
    TopPLogitsWarper,
)

from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from numpy.typing import NDArray
    from transformers import PreTrainedModel

    from myt5_hf.decoding.restrictions.tokens import Restriction
    from myt5_hf.decoding.settings import GenerationSettings

# A logits processor: from the ids so far and the next token's scores to new scores.
Processor = Callable[[Tensor, Tensor], Tensor]

# Scores of so few ids are faster to fetch from a GPU once than to work on there.
_SMALL_VOCABULARY = 4096


class Processors:
    """The penalties, the given processors and the filters of sampling, in the order of transformers.

    Attributes:
        device: Where the scores must be.
    """

    def __init__(self, model: PreTrainedModel, settings: GenerationSettings, given: Sequence[Processor]) -> None:
        self.device: torch.device = model.device
        if model.config.vocab_size <= _SMALL_VOCABULARY:
            self.device = torch.device("cpu")
        penalties = _penalties(settings, model.config.eos_token_id, self.device)
        self._processors = [*penalties, *given]
        self._filters = _sampling_filters(settings)

    def __len__(self) -> int:
        return len(self._processors) + len(self._filters)

    def __call__(self, written: NDArray[np.int64], scores: Tensor, allowed: Sequence[int] = ()) -> Tensor:
        """The new scores. `written` has each row's ids so far, from the decoder's start id on.

        If the rows are restricted, `allowed` has each one's set of tokens.
        """
        ids = torch.from_numpy(written).to(self.device) if self else None
        for processor in self._processors:
            scores = processor(ids, scores)
        if allowed:
            scores = keep_allowed(scores, allowed)
        for processor in self._filters:
            scores = processor(ids, scores)
        return scores


def restricted(restrictions: Sequence[Restriction], written: Tensor | NDArray[np.int64], scores: Tensor) -> Tensor:
    """A logits processor, once it is given the restrictions."""
    return keep_allowed(scores, allowed_tokens(restrictions, written))


def allowed_tokens(restrictions: Sequence[Restriction], written: Tensor | NDArray[np.int64]) -> list[int]:
    """The tokens that may follow each row. Each restriction serves equally many rows in turn."""
    rows_each, extra = divmod(len(written), len(restrictions))
    if extra:
        raise MyT5Error(f"the restriction is for {len(restrictions)} inputs, but the batch has {len(written)} rows")
    rows = enumerate(written[:, 1:].tolist())
    return [restrictions[index // rows_each].allowed(ids) for index, ids in rows]


def keep_allowed(scores: Tensor, allowed: Sequence[int]) -> Tensor:
    """Leaves each row only the tokens of its set, which has bit n set for the id n."""
    width = scores.shape[1]
    size = max(width, *map(int.bit_length, allowed)) // 8 + 1
    packed = np.frombuffer(b"".join([bits.to_bytes(size, "little") for bits in allowed]), np.uint8)
    is_allowed = np.unpackbits(packed.reshape(-1, size), axis=1, count=width, bitorder="little")
    return scores.masked_fill(torch.from_numpy(is_allowed == 0).to(scores.device), -torch.inf)


def fetch(indices: Tensor, scores: Tensor) -> tuple[list[list[int]], list[list[float]]]:
    """Two matrices of one shape as lists, in one transfer from their device. The scores are in fp32."""
    if indices.device.type != "cpu":
        # The scores travel as the integers that have the same bits, so nothing is rounded.
        both = torch.stack([indices.int(), scores.view(torch.int32)]).cpu()
        indices = both[0]
        scores = both[1].view(torch.float32)
    return indices.tolist(), scores.tolist()


def _penalties(settings: GenerationSettings, eos_id: int, device: torch.device) -> list[Processor]:
    processors = []
    if settings.repetition_penalty is not None and settings.repetition_penalty != 1:
        processors.append(RepetitionPenaltyLogitsProcessor(float(settings.repetition_penalty)))
    if settings.no_repeat_ngram_size:
        processors.append(NoRepeatNGramLogitsProcessor(settings.no_repeat_ngram_size))
    if settings.min_new_tokens:
        prompt_length = 1  # the decoder's start id
        minimum = MinNewTokensLengthLogitsProcessor(prompt_length, settings.min_new_tokens, eos_id, device)
        processors.append(minimum)
    return processors


def _sampling_filters(settings: GenerationSettings) -> list[Processor]:
    processors = []
    if settings.temperature != 1:
        processors.append(TemperatureLogitsWarper(float(settings.temperature)))
    if settings.top_k:
        processors.append(TopKLogitsWarper(settings.top_k))
    if settings.top_p < 1:
        processors.append(TopPLogitsWarper(settings.top_p))
    return processors
