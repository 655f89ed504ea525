"""The objective `repair`: write a whole text from a damaged copy of it. Needs no torch.

The other objectives work on ids. This one must damage letters, so it decodes each row, takes a
passage from it, and encodes the damaged and the clean passage anew. A row's example depends only on
the row and on one random number, so batches are the same on any number of processes.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from random import Random
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
import regex

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID, FIRST_ADDED_ID, IGNORED_LABEL, PAD_ID
from myt5_hf.data.corruptions import corrupt, corrupt_some_words
from myt5_hf.model.batching import padded_array
from myt5_hf.pretraining.arrays import Batch, Integers, RandomSource
from myt5_hf.pretraining.recipe import ObjectiveSettings

MASK_ID = FIRST_ADDED_ID
"""`<extra_id_0>`, which stands for every masked span."""

# The deviation of the logarithm of a passage's length. One in 20 is over seven times the median.
_LENGTH_SPREAD = 1.2
_SHARE_FROM_DOCUMENT_START = 0.5
# The share of corruptions that hit only some of a passage's words.
_PARTIAL_SHARE = 0.3
_UNSPACED = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Thai}\p{Lao}\p{Khmer}\p{Myanmar}\p{Tibetan}"
# In a script without spaces, each letter with its marks counts as a word.
_WORD = regex.compile(rf"\s*(?:[^\s{_UNSPACED}]+|.\p{{M}}*)", regex.DOTALL)


class RepairExample(NamedTuple):
    """An example before it is encoded."""

    damaged: list[str]
    """The input. A masked span lies between each two of these texts."""
    clean: str

    def encoded(self, codec: Codec) -> tuple[list[int], list[int]]:
        """The input's ids and the target's."""
        *parts, target = codec.encode_ids([*self.damaged, self.clean], suffix=(MASK_ID,))
        inputs = [token for part in parts for token in part]
        inputs[-1] = EOS_ID
        target[-1] = EOS_ID
        return inputs, target


@dataclass(frozen=True)
class Repair:
    """Makes one example from each row. Its input and its target have at most `example_length` ids each."""

    settings: ObjectiveSettings
    codec: Codec
    spelled_share: float = 0.0

    @property
    def example_length(self) -> int:
        """How many ids are read for one example. Most passages take only a part of them."""
        return self.settings.input_length

    def __call__(self, tokens: Integers, random: RandomSource) -> Batch:
        """Makes a padded batch from `tokens`, of shape (examples, length)."""
        seeds = random.integers(0, 1 << 53, len(tokens)).tolist()
        return padded_batch([self._encoded_example(row, Random(seed)) for row, seed in zip(tokens, seeds, strict=True)])

    def damage(self, text: str, random: Random) -> RepairExample:
        """Applies each kind of damage with the chance that the settings give it."""
        settings = self.settings
        if random.random() < settings.clean_share:
            return RepairExample([text], text)
        damaged = text
        for kind in ("marks", "case", "punctuation", "spaces"):
            if random.random() >= getattr(settings.damage, kind):
                continue
            if random.random() < _PARTIAL_SHARE:
                damaged = corrupt_some_words(damaged, kind, random.random(), random)
            else:
                damaged = corrupt(damaged, [kind], random)
        if random.random() < settings.damage.typos:
            damaged = corrupt(damaged, ["typos"], random, 2 * settings.typo_rate * random.random())
        if random.random() < settings.damage.masks:
            return RepairExample(self._between_masks(damaged, random), text)
        return RepairExample([damaged], text)

    def _encoded_example(self, row: Integers, random: Random) -> tuple[list[int], list[int]]:
        codec = self.codec.with_spelled(random.random() < self.spelled_share)
        passage = self._passage(self._documents(row), codec, random)
        while True:
            inputs, target = self.damage(passage, random).encoded(codec)
            if max(len(inputs), len(target)) <= self.example_length:
                return inputs, target
            passage = passage[: len(passage) * 9 // 10]

    def _documents(self, row: Integers) -> list[str]:
        """The row's texts. The first and the last are parts of documents."""
        parts = np.split(row, np.flatnonzero(row == EOS_ID))
        data = [(part[part != EOS_ID] - BYTE_OFFSET).astype(np.uint8).tobytes() for part in parts]
        return [self.codec.decode(document, "ignore") for document in data]

    def _passage(self, documents: list[str], codec: Codec, random: Random) -> str:
        """Whole words of about a randomly drawn length. If it can, it ends where a document does."""
        spread = NormalDist(math.log(self.settings.median_length), _LENGTH_SPREAD)
        wanted_tokens = math.exp(spread.inv_cdf(random.random() or 0.5))
        whole = "".join(documents)
        characters_per_token = len(whole) / max(len(codec.encode(whole)), 1)
        wanted = min(wanted_tokens, self.example_length) * characters_per_token

        starts_with_document = random.random() < _SHARE_FROM_DOCUMENT_START
        if starts_with_document and len(whole) - len(documents[0]) > wanted:
            documents = documents[1:]
        else:  # the row may begin within a word
            first_word = _WORD.match(documents[0])
            if first_word and first_word.end() < len(whole) / 2:
                documents = [documents[0][first_word.end() :], *documents[1:]]

        passage = ""
        for document in documents:
            if len(passage) > wanted / 2:
                break
            for word in _WORD.finditer(f" {document.strip()}".rstrip()):
                passage += word[0]
                if len(passage) > wanted:
                    break
        return passage.lstrip()

    def _between_masks(self, text: str, random: Random) -> list[str]:
        """Divides the text into equal sections, removes a span from each, and returns what is left."""
        settings = self.settings
        removed = len(text) * settings.noise_density
        spans = max(round(removed / settings.mean_span_length), 1)
        cuts = [0]
        for start, end in pairwise(len(text) * number // spans for number in range(spans + 1)):
            length = min(round(2 * random.random() * removed / spans), end - start)
            span_start = start + int(random.random() * (end - start - length + 1))
            cuts += [span_start, span_start + length]
        cuts.append(len(text))
        return [text[start:end] for start, end in zip(cuts[::2], cuts[1::2], strict=True)]


def padded_batch(examples: Sequence[tuple[list[int], list[int]]]) -> Batch:
    """A batch of these pairs of input ids and target ids."""
    inputs, targets = zip(*examples, strict=True)
    input_ids, attention_mask = padded_array(inputs, PAD_ID)
    labels, _ = padded_array(targets, IGNORED_LABEL)
    return {"input_ids": input_ids, "attention_mask": attention_mask, "labels": labels}
