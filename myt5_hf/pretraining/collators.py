"""The pretraining objectives as data collators for transformers' Trainer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch

from myt5_hf.errors import MyT5Error
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.checkpoint import update_record
from myt5_hf.pretraining.objectives import PADDING, Integers, Objective, PrefixLM, SpanCorruption

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_Feature = Mapping[str, Sequence[int]] | Sequence[int]


class _Collator:
    """Applies an objective to examples of any lengths, and pads what it returns."""

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.example_length = objective.example_length

    def __call__(self, features: Sequence[_Feature]) -> dict[str, torch.Tensor]:
        examples = [_unpadded(feature) for feature in features]
        # The seed comes from torch, because Trainer seeds torch, gives each worker a stream of
        # its own, and restores its state on resuming.
        random = np.random.default_rng(int(torch.randint(1 << 62, ())))

        rows: dict[str, list[Sequence[int]]] = {key: [()] * len(examples) for key in PADDING}
        # An objective takes rows of one length, so it is called once for each length.
        for length in sorted({len(example) for example in examples}):
            self._check_length(length)
            indices = [index for index, example in enumerate(examples) if len(example) == length]
            tokens = np.stack([examples[index] for index in indices]).astype(np.int64)
            batch = self.objective(tokens, random)
            batch.setdefault("attention_mask", np.ones_like(batch["input_ids"]))
            for key, array in batch.items():
                for index, row in zip(indices, array, strict=True):
                    rows[key][index] = row
        return {key: pad_rows(rows[key], padding)[0] for key, padding in PADDING.items()}

    def _check_length(self, length: int) -> None:
        if not 2 <= length <= self.example_length:
            raise MyT5Error(f"an example has {length} ids; each must have at least 2 and at most {self.example_length}")


class SpanCorruptionCollator(_Collator):
    """A collator for Trainer that removes spans from examples of up to `example_length` ids, 1,193 by default.

    Args:
        input_length: The number of tokens in the encoder's input.
        noise_density: The share of tokens that are removed.
        mean_span_length: The mean length of a removed span, in tokens.
        model: Its config gets a record of which sentinels are used, for `myt5 infill`.

    Example:
        >>> collator = myt5_hf.SpanCorruptionCollator()
        >>> batch = collator([{"input_ids": [100] * collator.example_length}])
        >>> batch["input_ids"].shape[1], batch["labels"].shape[1]
        (1024, 189)
    """

    def __init__(
        self,
        input_length: int = 1024,
        noise_density: float = 0.15,
        mean_span_length: float = 20.0,
        model: "PreTrainedModel | None" = None,
    ) -> None:
        objective = SpanCorruption(input_length, noise_density, mean_span_length)
        super().__init__(objective)
        self.sentinels = objective.sentinel_kind
        if model is not None:
            update_record(model.config, sentinels=self.sentinels, objective="span_corruption")


class PrefixLMCollator(_Collator):
    """A collator for Trainer that splits each example in two: a prefix for the encoder and the rest as the target.

    Args:
        example_length: The maximum number of ids per example.
        empty_prefix_share: The share of examples in which the encoder reads nothing.

    Example:
        >>> myt5_hf.PrefixLMCollator(8, empty_prefix_share=1)([[100] * 8])["labels"].tolist()
        [[100, 100, 100, 100, 100, 100, 100, 100]]
    """

    def __init__(self, example_length: int = 1024, empty_prefix_share: float = 0.5) -> None:
        super().__init__(PrefixLM(example_length, empty_prefix_share))


def _unpadded(feature: _Feature) -> Integers:
    """An example's ids. Without a mask, padding is known by its id, 0, which no text has."""
    if not isinstance(feature, Mapping):
        return np.trim_zeros(np.asarray(feature))
    ids = np.asarray(feature["input_ids"])
    mask = feature.get("attention_mask")
    if mask is None:
        return np.trim_zeros(ids)
    return ids[np.asarray(mask, bool)]
