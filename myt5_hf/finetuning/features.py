"""Encodes examples, and lays out the order in which a run reads them.

The order and the digest of the data must never change, or earlier runs could not be resumed.
"""

from __future__ import annotations

import hashlib
import json
from array import array
from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, chain, islice, pairwise
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from myt5_hf.data.columns import Example
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.scoring.metrics import accepted_answers
from myt5_hf.tokenizer.plain import encode_texts

if TYPE_CHECKING:
    from transformers import PreTrainedTokenizerBase

# Sorting more batches together wastes less on padding, and mixes the languages within a batch less.
_BATCHES_SORTED_TOGETHER = 16
_ENCODED_AT_ONCE = 1024
_KEPT_BATCHES = 16

# One example as Trainer takes it: `input_ids` and `labels`.
Feature = dict[str, list[int]]


def encode_examples(
    examples: Mapping[str, Iterable[Example]],
    tokenizer: PreTrainedTokenizerBase,
    recipe: FinetuningRecipe,
    keep_targets: bool = True,
) -> Encoded:
    """Encodes each language's examples in turn, and cuts them to the recipe's limits.

    `keep_targets` also keeps the targets as text, which only validation needs.
    """
    features = Features(PackedRows(len(tokenizer)), PackedRows(len(tokenizer)))
    encoded = Encoded(features)
    for language, found in examples.items():
        for chunk in chunks(found):
            inputs, targets = zip(*chunk, strict=True)
            features.inputs.extend(encode_texts(tokenizer, inputs), recipe.max_input_tokens)
            features.labels.extend(encode_texts(tokenizer, targets), recipe.max_target_tokens)
            encoded.languages += [language] * len(chunk)
            if keep_targets:
                encoded.targets += targets
                longest = _longest_further_reference(targets, tokenizer, recipe)
                encoded.longest_further_reference = max(encoded.longest_further_reference, longest)
    return encoded


def _longest_further_reference(
    targets: Iterable[str], tokenizer: PreTrainedTokenizerBase, recipe: FinetuningRecipe
) -> int:
    """A question's further answers do not count, so that its runs validate as in earlier releases."""
    further = [text for target in targets for text in accepted_answers(target)[1:]]
    if not further or recipe.task == "qa_in_lang":
        return 0
    return min(max(map(len, encode_texts(tokenizer, further))), recipe.max_target_tokens)


def chunks(examples: Iterable[Example]) -> Iterator[list[Example]]:
    """Yields the examples in lists of the size that is encoded at once."""
    stream = iter(examples)
    while chunk := list(islice(stream, _ENCODED_AT_ONCE)):
        yield chunk


def training_order(encoded: Encoded, recipe: FinetuningRecipe) -> list[int]:
    """Lists the examples of every batch of the run, by their index."""
    return list(islice(endless_order(encoded, recipe), recipe.total_steps * recipe.batch_size))


def endless_order(encoded: Encoded, recipe: FinetuningRecipe) -> Iterator[int]:
    """Yields the examples of one batch after another.

    Languages are drawn at equal rates, and examples of similar length share a batch.
    """
    random = np.random.default_rng(recipe.seed)
    # Each language's examples lie together. The languages take turns, each from its own shuffle.
    bounds = accumulate(Counter(encoded.languages).values(), initial=0)
    streams = [_reshuffled(np.arange(start, end), random) for start, end in pairwise(bounds)]
    mixed = chain.from_iterable(zip(*streams, strict=True))

    lengths = encoded.features.inputs.lengths + encoded.features.labels.lengths
    # On little data, a wide window would hold copies of each example, which sorting would batch.
    batches_per_epoch = max(len(lengths) // recipe.batch_size, 1)
    window = min(batches_per_epoch, _BATCHES_SORTED_TOGETHER)
    while True:
        drawn = np.array(list(islice(mixed, window * recipe.batch_size)))
        by_length = drawn[np.argsort(lengths[drawn], kind="stable")]
        yield from random.permutation(by_length.reshape(window, -1)).ravel().tolist()


class LazyOrder(Sequence[int]):
    """The first batches of an endless order, made as they are read. A long run's list would take gigabytes.

    Trainer reads a little ahead of its step, so the latest batches are kept. An earlier one starts the order again.
    """

    def __init__(self, start: Callable[[], Iterator[list[int]]], batch_size: int, steps: int) -> None:
        self.steps = steps
        self._start = start
        self._batch_size = batch_size
        self._batches = enumerate(start())
        self._latest: deque[tuple[int, list[int]]] = deque([next(self._batches)], maxlen=_KEPT_BATCHES)

    def __len__(self) -> int:
        return self.steps * self._batch_size

    def __getitem__(self, index: int) -> int:  # type: ignore[override]
        step, place = divmod(range(len(self))[index], self._batch_size)
        if step < self._latest[0][0]:
            self._batches = enumerate(self._start())
            self._latest.clear()
        while not self._latest or self._latest[-1][0] < step:
            self._latest.append(next(self._batches))
        return self._latest[step - self._latest[0][0]][1][place]


def _reshuffled(indices: NDArray, random: np.random.Generator) -> Iterator[int]:
    while True:
        yield from map(int, random.permutation(indices))


@dataclass
class Encoded:
    """One split's features, with the language and perhaps the target text of each."""

    features: Features
    languages: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)
    longest_further_reference: int = 0
    """In tokens. The labels hold only each target's first reference."""

    @property
    def truncated_inputs(self) -> int:
        """How many inputs were cut."""
        return self.features.inputs.truncated

    @property
    def truncated_targets(self) -> int:
        """How many targets were cut."""
        return self.features.labels.truncated


@dataclass
class Features(Sequence[Feature]):
    """A list of features that is stored compactly."""

    inputs: PackedRows
    labels: PackedRows

    def __len__(self) -> int:
        return len(self.inputs.ends) - 1

    def __getitem__(self, index: int) -> Feature:  # type: ignore[override]
        place = range(len(self))[index]  # handles negative indices, and raises IndexError
        return {"input_ids": self.inputs[place], "labels": self.labels[place]}


class PackedRows:
    """Rows of ids stored end to end, in two bytes per id where the vocabulary allows it."""

    def __init__(self, vocabulary_size: int) -> None:
        self.ids = array("H" if vocabulary_size <= 1 << 16 else "I")
        self.ends = array("q", [0])
        self.truncated = 0

    def extend(self, rows: Iterable[list[int]], limit: int) -> None:
        """Appends rows. One that is longer than `limit` is cut, and keeps its eos."""
        for row in rows:
            if len(row) > limit:
                del row[limit - 1 : -1]
                self.truncated += 1
            self.ids.fromlist(row)
            self.ends.append(len(self.ids))

    def __getitem__(self, index: int) -> list[int]:
        return self.ids[self.ends[index] : self.ends[index + 1]].tolist()

    @property
    def lengths(self) -> NDArray:
        """The length of each row."""
        return np.diff(np.frombuffer(self.ends, np.int64))


class InOrder:
    """A dataset that reads `features` in the given order, so Trainer resumes by skipping ahead."""

    def __init__(self, features: Sequence[Feature], order: Sequence[int]) -> None:
        self.features = features
        self.order = order

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, index: int) -> Feature:
        return dict(self.features[self.order[index]])


class DataDigest:
    """A hash of a run's data, by which resuming recognises it.

    It is that of the splits as JSON, `[{language: [[input, target], ...]}, ...]`. That text is
    hashed piece by piece while the examples are read, so that they need not all be in memory.
    """

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._before_split = "["

    def watch(self, examples: Mapping[str, Iterable[Example]]) -> dict[str, Iterator[Example]]:
        """Returns a split's examples, which are hashed as they are read.

        They must be read to their end, in order, before the next split is watched.
        """
        self._add(self._before_split + "{")
        self._before_split = "}, "
        watched = {}
        separator = ""
        for language, found in examples.items():
            watched[language] = self._watched(f"{separator}{json.dumps(language)}: [", found)
            separator = ", "
        return watched

    def hexdigest(self) -> str:
        """Gives the hash of all that has been read."""
        closed = self._hash.copy()
        closed.update(b"}]")
        return closed.hexdigest()[:16]

    def _watched(self, opening: str, examples: Iterable[Example]) -> Iterator[Example]:
        self._add(opening)
        separator = ""
        for chunk in chunks(examples):
            self._add(separator + json.dumps(chunk)[1:-1])  # without the list's brackets
            separator = ", "
            yield from chunk
        self._add("]")

    def _add(self, text: str) -> None:
        self._hash.update(text.encode())
