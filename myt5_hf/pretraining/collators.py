"""The pretraining objectives as data collators for Trainer."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch.nn.utils.rnn import pad_sequence

from myt5_hf.codec.layout import IGNORED_LABEL, PAD_ID
from myt5_hf.errors import MyT5Error
from myt5_hf.model.checkpoint import update_record
from myt5_hf.pretraining.objectives import PrefixLM, SpanCorruption

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_PADDING = {"input_ids": PAD_ID, "attention_mask": 0, "labels": IGNORED_LABEL}


def _unpadded(feature: Any) -> Any:
    """Without a mask, padding is known by its id, which no text has."""
    ids = np.asarray(feature["input_ids"] if isinstance(feature, Mapping) else feature)
    mask = feature.get("attention_mask") if isinstance(feature, Mapping) else None
    return np.trim_zeros(ids) if mask is None else ids[np.asarray(mask, bool)]


class _Collator:
    def __init__(self, objective: SpanCorruption | PrefixLM) -> None:
        self.objective = objective
        self.example_length = objective.example_length

    def __call__(self, features: Sequence[Mapping[str, Sequence[int]] | Sequence[int]]) -> dict[str, torch.Tensor]:
        examples = list(map(_unpadded, features))
        # Drawn from torch, which Trainer seeds, gives each worker its own stream of, and restores on resuming.
        random = np.random.default_rng(int(torch.randint(1 << 62, ())))
        rows: dict[int, dict[str, Any]] = {}
        for length in sorted(set(map(len, examples))):
            if not 2 <= length <= self.example_length:
                raise MyT5Error(
                    f"an example has {length} ids; pack them to at least 2 and at most {self.example_length}"
                )
            members = [index for index, example in enumerate(examples) if len(example) == length]
            batch = self.objective(np.stack([examples[index] for index in members]).astype(np.int64), random)
            batch.setdefault("attention_mask", np.ones_like(batch["input_ids"]))
            rows |= {index: {key: batch[key][row] for key in _PADDING} for row, index in enumerate(members)}
        return {
            key: pad_sequence([torch.from_numpy(rows[index][key]) for index in sorted(rows)], True, padding)
            for key, padding in _PADDING.items()
        }


class SpanCorruptionCollator(_Collator):
    """For Trainer: takes examples of `example_length` ids, 1,193 by default. Shorter ones are padded anew.

    Args:
        input_length: The encoder's tokens.
        noise_density: The share of tokens that are removed.
        mean_span_length: In tokens.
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
    """For Trainer: cuts each example in two, a prefix for the encoder and the rest as the target.

    Args:
        example_length: The most ids in an example.
        empty_prefix_share: The share of examples in which the encoder reads nothing.

    Example:
        >>> myt5_hf.PrefixLMCollator(8, empty_prefix_share=1)([[100] * 8])["labels"].tolist()
        [[100, 100, 100, 100, 100, 100, 100, 100]]
    """

    def __init__(self, example_length: int = 1024, empty_prefix_share: float = 0.5) -> None:
        super().__init__(PrefixLM(example_length, empty_prefix_share))
