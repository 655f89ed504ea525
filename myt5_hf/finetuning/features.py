"""Encodes examples, and lays out the order in which a run reads them."""

import hashlib
import json
from array import array
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate, islice, pairwise
from typing import Any

import numpy as np

from myt5_hf.data.columns import Example
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.tokenizer.plain import encode_texts

# Sorting more batches together wastes less on padding, and mixes the languages within a batch less.
_BATCHES_SORTED_TOGETHER = 16
_ENCODED_AT_ONCE = 1024


class PackedRows:
    """Rows of ids end to end, two bytes an id where the vocabulary allows it."""

    def __init__(self, vocabulary_size: int) -> None:
        self.ids, self.ends = array("H" if vocabulary_size <= 1 << 16 else "I"), array("q", [0])
        self.truncated = 0

    def extend(self, rows: Iterable[list[int]], limit: int) -> None:
        """A row that is too long keeps its eos."""
        for row in rows:
            if len(row) > limit:
                del row[limit - 1 : -1]
                self.truncated += 1
            self.ids.fromlist(row)
            self.ends.append(len(self.ids))

    def __getitem__(self, index: int) -> list[int]:
        return self.ids[self.ends[index] : self.ends[index + 1]].tolist()

    @property
    def lengths(self) -> Any:
        return np.diff(np.frombuffer(self.ends, np.int64))


@dataclass
class Features(Sequence[dict[str, list[int]]]):
    inputs: PackedRows
    labels: PackedRows

    def __len__(self) -> int:
        return len(self.inputs.ends) - 1

    def __getitem__(self, index: Any) -> Any:
        place = range(len(self))[index]
        return {"input_ids": self.inputs[place], "labels": self.labels[place]}


@dataclass
class Encoded:
    features: Features
    languages: list[str] = field(default_factory=list)
    targets: list[str] = field(default_factory=list)

    @property
    def truncated_inputs(self) -> int:
        return self.features.inputs.truncated

    @property
    def truncated_targets(self) -> int:
        return self.features.labels.truncated


class DataDigest:
    """A hash of the splits as JSON, `[{language: [[input, target], ...]}, ...]`, taken as they go by."""

    def __init__(self) -> None:
        self._hash, self._opening = hashlib.sha256(), "["

    def watch(self, examples: Mapping[str, Iterable[Example]]) -> dict[str, Iterator[Example]]:
        """The same examples, which must be read to their end, in order, before the next split's."""
        self._hash.update(f"{self._opening}{{".encode())
        self._opening = "}, "
        return {name: self._watched(name, found, index) for index, (name, found) in enumerate(examples.items())}

    def _watched(self, name: str, examples: Iterable[Example], index: int) -> Iterator[Example]:
        self._hash.update(f"{', ' * bool(index)}{json.dumps(name)}: [".encode())
        for number, chunk in enumerate(chunks(examples)):
            self._hash.update((", " * bool(number) + json.dumps(chunk)[1:-1]).encode())
            yield from chunk
        self._hash.update(b"]")

    def hexdigest(self) -> str:
        closed = self._hash.copy()
        closed.update(b"}]")
        return closed.hexdigest()[:16]


def chunks(examples: Iterable[Example]) -> Iterator[list[Example]]:
    """The examples in lists of the size that is encoded at once."""
    stream = iter(examples)
    return iter(lambda: list(islice(stream, _ENCODED_AT_ONCE)), [])


def encode_examples(
    examples: Mapping[str, Iterable[Example]], tokenizer: Any, recipe: FinetuningRecipe, keep_targets: bool = True
) -> Encoded:
    encoded = Encoded(Features(PackedRows(len(tokenizer)), PackedRows(len(tokenizer))))
    for language, found in examples.items():
        for chunk in chunks(found):
            inputs, targets = zip(*chunk, strict=True)
            encoded.features.inputs.extend(encode_texts(tokenizer, inputs), recipe.max_input_tokens)
            encoded.features.labels.extend(encode_texts(tokenizer, targets), recipe.max_target_tokens)
            encoded.languages += [language] * len(chunk)
            encoded.targets += targets if keep_targets else ()
    return encoded


class InOrder:
    """A dataset that reads `features` in the given order, so Trainer resumes just by skipping ahead."""

    def __init__(self, features: Sequence[Any], order: Sequence[int]) -> None:
        self.features, self.order = features, order

    def __len__(self) -> int:
        return len(self.order)

    def __getitem__(self, index: int) -> Any:
        return dict(self.features[self.order[index]])


def training_order(encoded: Encoded, recipe: FinetuningRecipe) -> list[int]:
    """Every batch of the run: languages at equal rates, and examples of similar length together."""
    random = np.random.default_rng(recipe.seed)
    ends = list(accumulate(Counter(encoded.languages).values(), initial=0))
    streams = [_reshuffled(np.arange(start, end), random) for start, end in pairwise(ends)]
    mixed = (index for turn in zip(*streams, strict=True) for index in turn)
    lengths = encoded.features.inputs.lengths + encoded.features.labels.lengths
    # On little data, a wide window would hold each example many times, and sorting would batch the copies.
    window = min(max(len(lengths) // recipe.batch_size, 1), _BATCHES_SORTED_TOGETHER)
    order: list[int] = []
    while len(order) < recipe.steps * recipe.batch_size:
        drawn = np.array(list(islice(mixed, window * recipe.batch_size)))
        batches = drawn[np.argsort(lengths[drawn], kind="stable")].reshape(window, -1)
        order += random.permutation(batches).ravel().tolist()
    return order[: recipe.steps * recipe.batch_size]


def _reshuffled(indices: Any, random: np.random.Generator) -> Iterator[int]:
    while True:
        yield from map(int, random.permutation(indices))
