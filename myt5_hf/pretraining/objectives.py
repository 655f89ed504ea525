"""The objectives: span corruption and the prefix LM here, and `repair` in its own module. Needs no torch.

An objective is called with a matrix of packed ids, one example in each row, and returns the model's
inputs and labels. Those here work on the whole batch at once, as a loop over rows would be too slow.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from myt5_hf.codec.codec import Codec, utf8_codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL, PAD_ID, SENTINEL_IDS
from myt5_hf.errors import MyT5Error
from myt5_hf.pretraining.arrays import Batch, Integers, RandomSource
from myt5_hf.pretraining.recipe import ObjectiveSettings
from myt5_hf.pretraining.repair import Repair

PADDING = {"input_ids": PAD_ID, "attention_mask": 0, "labels": IGNORED_LABEL}


@dataclass(frozen=True)
class SpanCorruption:
    """T5's objective, which removes spans of tokens.

    The input has a sentinel in the place of each span. The target has each sentinel and its span.
    """

    input_length: int = 1024
    noise_density: float = 0.15
    mean_span_length: float = 20.0
    sentinels: str | None = None
    """`bytes` or `extra_ids`; None uses the bytes if there are enough of them."""

    def __post_init__(self) -> None:
        if not 0 < self.noise_density < 1 or self.mean_span_length < 1 or self.input_length < 4:
            raise MyT5Error("span corruption needs 0 < noise_density < 1, mean_span_length >= 1 and input_length >= 4")
        if self.sentinel_kind not in SENTINEL_IDS:
            kinds = ", ".join(SENTINEL_IDS)
            raise MyT5Error(f"sentinels must be one of {kinds}, not {self.sentinels!r}")
        spans = self._span_count(self.example_length)
        available = len(SENTINEL_IDS[self.sentinel_kind])
        if spans > available:
            raise MyT5Error(
                f"these settings remove {spans} spans, but there are {available} sentinels "
                f"({self.sentinel_kind}); raise mean_span_length or lower input_length"
            )

    def __call__(self, tokens: Integers, random: RandomSource) -> Batch:
        """Corrupts `tokens`, of shape (examples, length), with a length from 2 to `example_length`."""
        count, length = tokens.shape
        removed = self._removed_count(length)
        spans = self._span_count(length)

        # A row is a kept run, a removed run, a kept run, and so on. Positions here count only
        # the kept tokens, or only the removed ones.
        kept_ends = _random_run_ends(length - removed, spans, count, random)
        removed_ends = _random_run_ends(removed, spans, count, random)
        zeros = np.zeros((count, 1), np.int64)
        removed_starts = np.concatenate([zeros, removed_ends[:, :-1]], axis=1)

        kept_lengths = np.diff(kept_ends, prepend=0)
        run_lengths = np.stack([kept_lengths, removed_ends - removed_starts], axis=2)
        run_is_removed = np.tile([False, True], count * spans)
        is_removed = np.repeat(run_is_removed, run_lengths.ravel()).reshape(count, length)

        kept_tokens = tokens[~is_removed].reshape(count, -1)
        removed_tokens = tokens[is_removed].reshape(count, -1)
        sentinels = np.array(SENTINEL_IDS[self.sentinel_kind][:spans])
        return {
            "input_ids": _with_sentinels(kept_tokens, kept_ends, sentinels),
            "labels": _with_sentinels(removed_tokens, removed_starts, sentinels),
        }

    @cached_property
    def example_length(self) -> int:
        """The most tokens whose corrupted form, with its eos, fits `input_length`."""
        length = self.input_length - 1
        while self._corrupted_length(length + 1) <= self.input_length:
            length += 1
        return length

    @cached_property
    def sentinel_kind(self) -> str:
        """Which ids mark the spans: `bytes` or `extra_ids`."""
        if self.sentinels:
            return self.sentinels
        if self._span_count(self.example_length) <= len(SENTINEL_IDS["bytes"]):
            return "bytes"
        return "extra_ids"

    def _removed_count(self, length: int) -> int:
        """How many of an example's tokens are removed: at least one, and never all."""
        return min(max(round(length * self.noise_density), 1), length - 1)

    def _span_count(self, length: int) -> int:
        """How many spans the removed tokens form. Each needs a kept token before it."""
        removed = self._removed_count(length)
        return min(max(round(removed / self.mean_span_length), 1), length - removed)

    def _corrupted_length(self, length: int) -> int:
        return length - self._removed_count(length) + self._span_count(length) + 1


@dataclass(frozen=True)
class PrefixLM:
    """The encoder reads a prefix, which may be empty, and the decoder writes the rest.

    An example with an empty prefix starts at a document's start if its first half has one. That is
    how BPEB presents a sentence, so the model learns how texts begin.
    """

    example_length: int = 1024
    empty_prefix_share: float = 0.5

    def __call__(self, tokens: Integers, random: RandomSource) -> Batch:
        """Cuts each row of `tokens` in two, somewhere in its first half."""
        count, length = tokens.shape
        half = max(length // 2, 1)
        is_empty = random.random(count) < self.empty_prefix_share
        drawn_lengths = random.integers(1, half + 1, count)
        prefix_lengths = np.where(is_empty, 0, drawn_lengths).clip(max=length - 1)

        target_starts = prefix_lengths
        is_eos = tokens[:, : min(half, length - 1)] == EOS_ID
        if is_eos.size:
            after_first_eos = is_eos.argmax(axis=1) + 1
            target_starts = np.where(is_empty & is_eos.any(axis=1), after_first_eos, prefix_lengths)

        columns = np.arange(prefix_lengths.max() + 1)
        in_prefix = columns < prefix_lengths[:, None]
        input_ids = np.where(in_prefix, tokens[:, : len(columns)], PAD_ID).astype(np.int64)
        input_ids[np.arange(count), prefix_lengths] = EOS_ID
        attention_mask = (columns <= prefix_lengths[:, None]).astype(np.int64)

        # Each target moves to the left edge, and the places that it does not fill are ignored.
        sources = target_starts[:, None] + np.arange(length - target_starts.min())
        labels = np.take_along_axis(tokens, sources.clip(max=length - 1), axis=1).astype(np.int64)
        labels[sources >= length] = IGNORED_LABEL
        return {"input_ids": input_ids, "attention_mask": attention_mask, "labels": labels}


Objective = SpanCorruption | PrefixLM | Repair


def create_objective(settings: ObjectiveSettings, codec: Codec | None = None, spelled_share: float = 0.0) -> Objective:
    """The objective that a recipe asks for. Only `repair` needs the codec of the ids; None is plain UTF-8."""
    if settings.kind == "repair":
        return Repair(settings, codec or utf8_codec(), spelled_share)
    if settings.kind == "prefix_lm":
        return PrefixLM(settings.input_length, settings.empty_prefix_share)
    return SpanCorruption(settings.input_length, settings.noise_density, settings.mean_span_length, settings.sentinels)


def _random_run_ends(total: int, runs: int, count: int, random: RandomSource) -> Integers:
    """For each of `count` rows, the ends of non-empty runs whose lengths sum to `total`.

    All such divisions are equally likely.
    """
    ends = np.empty((count, runs), np.int64)
    # Floyd's sampling without replacement takes a step for each cut, where a shuffle would take
    # one for each token: a number that was drawn before is replaced by the highest so far.
    for index, highest in enumerate(range(total - runs + 1, total)):
        drawn = random.integers(1, highest + 1, count)
        was_drawn_before = (ends[:, :index] == drawn[:, None]).any(axis=1)
        ends[:, index] = np.where(was_drawn_before, highest, drawn)
    ends[:, -1] = total
    return np.sort(ends, axis=1)


def _with_sentinels(tokens: Integers, positions: Integers, sentinels: Integers) -> Integers:
    """Inserts the sentinels before these positions of each row, and an eos at its end."""
    count, length = tokens.shape
    rows = np.arange(count)[:, None]
    columns = positions + np.arange(len(sentinels))  # each sentinel moves the later ones right
    result = np.empty((count, length + len(sentinels) + 1), tokens.dtype)

    is_token = np.ones(result.shape, bool)
    is_token[rows, columns] = False
    is_token[:, -1] = False

    result[is_token] = tokens.ravel()
    result[rows, columns] = sentinels
    result[:, -1] = EOS_ID
    return result.astype(np.int64)


def without_spare_padding(batch: Batch) -> Batch:
    """Some rows of a batch, without the padding that only its other rows needed."""
    if "attention_mask" not in batch:
        return batch
    input_width, label_width = row_lengths(batch).max(axis=1)
    widths = {"input_ids": input_width, "attention_mask": input_width}
    return {key: array[:, : widths.get(key, label_width)] for key, array in batch.items()}


def with_width(batch: Batch, width: int) -> Batch:
    """A padded batch with more or less padding, so that its inputs and its targets have this width."""
    resized = {}
    for key, array in batch.items():
        missing = max(width - array.shape[1], 0)
        resized[key] = np.pad(array[:, :width], [(0, 0), (0, missing)], constant_values=PADDING[key])
    return resized


def row_lengths(batch: Batch) -> Integers:
    """The lengths of a padded batch's inputs, and below them those of its targets up to the last label."""
    trailing_padding = (batch["labels"][:, ::-1] != IGNORED_LABEL).argmax(axis=1)
    return np.stack([batch["attention_mask"].sum(axis=1), batch["labels"].shape[1] - trailing_padding])
