"""What greedy search and beam search both do with a step's scores: process them, and fetch the result.

Each fetch makes the host wait for a GPU, so a search fetches once per decoder pass. For a small
vocabulary it fetches all scores. For a large one it fetches only the tokens that it chose.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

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

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray
    from transformers import PreTrainedModel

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
        self._processors = [*penalties, *given, *_sampling_filters(settings)]

    def __len__(self) -> int:
        return len(self._processors)

    def __call__(self, written: NDArray[np.int64], scores: Tensor) -> Tensor:
        """The new scores. `written` has each row's ids so far, from the decoder's start id on."""
        if self._processors:
            ids = torch.from_numpy(written).to(self.device)
            for processor in self._processors:
                scores = processor(ids, scores)
        return scores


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
