"""Encodes examples, and lays out the order in which a run reads them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.tasks import Example
from myt5_hf.model.batching import encode_texts

# Sorting more batches together wastes less on padding, and mixes the languages within a batch less.
_BATCHES_SORTED_TOGETHER = 16


@dataclass
class Encoded:
    features: list[dict[str, list[int]]]
    languages: list[str]
    targets: list[str]
    truncated_inputs: int
    truncated_targets: int


def encode_examples(examples: dict[str, list[Example]], tokenizer: Any, recipe: FinetuningRecipe) -> Encoded:
    flat = [example for found in examples.values() for example in found]
    inputs = encode_texts(tokenizer, [example.input for example in flat])
    labels = encode_texts(tokenizer, [example.target for example in flat])
    cut = _truncate(inputs, recipe.max_input_tokens), _truncate(labels, recipe.max_target_tokens)
    features = [{"input_ids": ids, "labels": label} for ids, label in zip(inputs, labels, strict=True)]
    languages = [language for language, found in examples.items() for _ in found]
    return Encoded(features, languages, [example.target for example in flat], *cut)


def _truncate(rows: list[list[int]], limit: int) -> int:
    """Cuts in place, keeping the eos, and returns how many rows were too long."""
    long_rows = [row for row in rows if len(row) > limit]
    for row in long_rows:
        del row[limit - 1 : -1]
    return len(long_rows)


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
    languages = np.array(encoded.languages)
    streams = [_reshuffled(np.flatnonzero(languages == name), random) for name in dict.fromkeys(encoded.languages)]
    mixed = (index for turn in zip(*streams, strict=True) for index in turn)
    lengths = np.array([len(feature["input_ids"]) + len(feature["labels"]) for feature in encoded.features])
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
        yield from random.permutation(indices).tolist()
