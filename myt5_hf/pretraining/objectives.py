"""Span corruption and the prefix LM, on whole batches of packed ids. Needs only NumPy."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID, SENTINEL_IDS
from myt5_hf.errors import MyT5Error
from myt5_hf.pretraining.recipe import ObjectiveSettings

Batch = dict[str, Any]


@dataclass(frozen=True)
class SpanCorruption:
    """T5's objective: the input has a sentinel for each removed span, and the target has each sentinel and its span."""

    input_length: int = 1024
    noise_density: float = 0.15
    mean_span_length: float = 20.0
    sentinels: str | None = None
    """`bytes` or `extra_ids`; None takes the bytes if there are enough of them."""

    def __post_init__(self) -> None:
        if not 0 < self.noise_density < 1 or self.mean_span_length < 1 or self.input_length < 4:
            raise MyT5Error("span corruption needs 0 < noise_density < 1, mean_span_length >= 1 and input_length >= 4")
        if self.sentinel_kind not in SENTINEL_IDS:
            raise MyT5Error(f"sentinels must be one of {', '.join(SENTINEL_IDS)}, not {self.sentinels!r}")
        if (spans := self._counts(self.example_length)[1]) > (available := len(SENTINEL_IDS[self.sentinel_kind])):
            raise MyT5Error(
                f"these settings remove {spans} spans, but there are {available} sentinels ({self.sentinel_kind}); "
                "raise mean_span_length or lower input_length"
            )

    def _counts(self, length: int) -> tuple[int, int]:
        """Removed tokens and spans in an example of this length."""
        noise = min(max(round(length * self.noise_density), 1), length - 1)
        return noise, min(max(round(noise / self.mean_span_length), 1), length - noise)

    @cached_property
    def example_length(self) -> int:
        """The most tokens whose corrupted form, with its eos, fits `input_length`."""
        length = self.input_length - 1
        while True:
            noise, spans = self._counts(length + 1)
            if length + 1 - noise + spans + 1 > self.input_length:
                return length
            length += 1

    @cached_property
    def sentinel_kind(self) -> str:
        enough_bytes = self._counts(self.example_length)[1] <= len(SENTINEL_IDS["bytes"])
        return self.sentinels or ("bytes" if enough_bytes else "extra_ids")

    def __call__(self, tokens: Any, random: np.random.Generator) -> Batch:
        """`tokens` has shape (examples, length), with length from 2 to `example_length`."""
        count, length = tokens.shape
        noise, spans = self._counts(length)
        kept_ends = _partition(length - noise, spans, count, random)
        noise_ends = _partition(noise, spans, count, random)
        noise_starts = np.concatenate([np.zeros((count, 1), np.int64), noise_ends[:, :-1]], axis=1)
        runs = np.stack([np.diff(kept_ends, prepend=0), noise_ends - noise_starts], axis=2)
        is_noise = np.repeat(np.tile([False, True], count * spans), runs.ravel()).reshape(count, length)
        sentinels = np.array(SENTINEL_IDS[self.sentinel_kind][:spans])
        return {
            "input_ids": _with_sentinels(tokens[~is_noise].reshape(count, -1), kept_ends, sentinels),
            "labels": _with_sentinels(tokens[is_noise].reshape(count, -1), noise_starts, sentinels),
        }


def _partition(total: int, parts: int, count: int, random: np.random.Generator) -> Any:
    """For each example, the ends of `parts` non-empty runs that sum to `total`, uniform over all such partitions."""
    cuts = np.empty((count, parts), np.int64)
    # Floyd's sampling without replacement: a step for each cut, where a shuffle takes one for each token.
    for index, highest in enumerate(range(total - parts + 1, total)):
        drawn = random.integers(1, highest + 1, count)
        cuts[:, index] = np.where((cuts[:, :index] == drawn[:, None]).any(axis=1), highest, drawn)
    cuts[:, -1] = total
    return np.sort(cuts, axis=1)


def _with_sentinels(tokens: Any, positions: Any, sentinels: Any) -> Any:
    """Inserts the sentinels before these positions, and an eos at the end."""
    count, length = tokens.shape
    rows, columns = np.arange(count)[:, None], positions + np.arange(len(sentinels))
    result = np.empty((count, length + len(sentinels) + 1), tokens.dtype)
    is_token = np.ones(result.shape, bool)
    is_token[rows, columns] = is_token[:, -1] = False
    result[is_token], result[rows, columns], result[:, -1] = tokens.ravel(), sentinels, EOS_ID
    return result.astype(np.int64)


@dataclass(frozen=True)
class PrefixLM:
    """The encoder reads a prefix, which may be empty, and the decoder writes the rest.

    An example with an empty prefix starts at a document's start if its first half has one. That is how BPEB
    presents a sentence, so the model learns how texts begin.
    """

    example_length: int = 1024
    empty_prefix_share: float = 0.5

    def __call__(self, tokens: Any, random: np.random.Generator) -> Batch:
        count, length = tokens.shape
        half = max(length // 2, 1)
        is_empty = random.random(count) < self.empty_prefix_share
        prefix = np.where(is_empty, 0, random.integers(1, half + 1, count)).clip(max=length - 1)
        ends = tokens[:, : min(half, length - 1)] == EOS_ID
        start = np.where(is_empty & ends.any(axis=1), ends.argmax(axis=1) + 1 if ends.size else 0, prefix)

        columns = np.arange(prefix.max() + 1)
        input_ids = np.where(columns < prefix[:, None], tokens[:, : len(columns)], PAD_ID).astype(np.int64)
        input_ids[np.arange(count), prefix] = EOS_ID
        source = start[:, None] + np.arange(length - start.min())
        labels = np.take_along_axis(tokens, source.clip(max=length - 1), axis=1).astype(np.int64)
        labels[source >= length] = IGNORED_LABEL
        return {
            "input_ids": input_ids,
            "attention_mask": (columns <= prefix[:, None]).astype(np.int64),
            "labels": labels,
        }


def create_objective(settings: ObjectiveSettings) -> SpanCorruption | PrefixLM:
    if settings.kind == "prefix_lm":
        return PrefixLM(settings.input_length, settings.empty_prefix_share)
    return SpanCorruption(settings.input_length, settings.noise_density, settings.mean_span_length, settings.sentinels)
