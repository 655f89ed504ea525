"""The mixture of languages that a run trains on: how often each is drawn, and how text becomes ids.

`Mixture` is what the training loop sees. `streamed.Batches` implements it for text, and
`prepared.reading.PreparedBatches` for shards.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.codec.unicode_form import FormCheck
from myt5_hf.files.records import Record
from myt5_hf.pretraining.objectives import Batch, create_objective
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe

BLOCK_CHARACTERS = 1 << 20
"""About the most text that is encoded at once."""
REPORTED_BAD_RECORDS = 3
"""So many skipped records get a warning each. The rest are only counted."""
SHOWN_CHARACTERS = 300
"""How much of the first document a summary shows."""


class ValidationBatch(NamedTuple):
    """One language's fixed examples."""

    batch: Batch
    bytes_per_id: float
    """The UTF-8 bytes that one id stands for, which turn a loss per token into one per byte."""


class Mixture(ABC):
    """Makes a run's batches from several languages."""

    revision: str | None = None
    """The commit, if the data is read from the Hub."""

    def __init__(self, recipe: PretrainingRecipe, codec: Codec, sizes: dict[str, float]) -> None:
        self.recipe = recipe
        self.codec = codec
        self.objective = create_objective(recipe.objective, codec, recipe.data.spelled_share)
        self.sizes = sizes
        self.shares = language_shares(recipe, sizes)
        self.form_check = FormCheck(codec.encode, recipe.data.normalise, "sampled documents")

    @abstractmethod
    def next(self, step: int) -> Batch:
        """The batch of this step. Steps must be asked for in order."""

    @abstractmethod
    def held_out(self, language: str) -> list[str]:
        """The language's validation documents."""

    @abstractmethod
    def available_ids(self, language: str) -> float | None:
        """How many ids make one epoch of the language, or None if that is unknown."""

    @abstractmethod
    def summary(self) -> list[str]:
        """Lines that tell the user what will be read."""

    @property
    @abstractmethod
    def bad_records(self) -> int:
        """How many records were skipped because they could not be read."""

    @abstractmethod
    def identity(self) -> Record:
        """The languages, and a description of each one's data that must not change on resuming."""

    @abstractmethod
    def state(self) -> Record:
        """The position in the data, as plain JSON."""

    @abstractmethod
    def restore(self, state: Record) -> None:
        """Moves to a position that `state` gave."""

    def fingerprints(self) -> dict[str, str]:
        """A hash of each language's content, for the changes that `identity` does not show."""
        return {}

    def validation(self) -> dict[str, ValidationBatch]:
        """A fixed batch for each language that has enough held-out text."""
        objective = create_objective(self.recipe.objective, self.codec)  # it spells nothing
        batches = {}
        for language in self.shares:
            documents = self.held_out(language)
            ids = pack(self.codec, documents)
            length = min(objective.example_length, len(ids))
            if length < 2:
                continue
            count = min(len(ids) // length, self.recipe.run.validation_examples)
            rows = ids[: count * length].reshape(count, length)
            batch = objective(rows, np.random.default_rng(0))
            text_bytes = sum(len(document.encode()) + 1 for document in documents)  # 1 for the eos
            batches[language] = ValidationBatch(batch, text_bytes / len(ids))
        return batches

    def _heading(self) -> str:
        """The summary's first line."""
        languages = f"{len(self.shares)} languages"
        if len(self.shares) == 1:
            languages = "1 language"
        inventory = self.codec.maps.name
        if inventory == "utf8":
            return f"corpus: {languages}, as plain UTF-8 (the ByT5 baseline)"
        return f"corpus: {languages}, as MYTE with the inventory {inventory}"

    def _language_line(self, language: str, origin: str) -> str:
        """The summary's line on one language."""
        data = self.recipe.data
        size = f"{self.sizes[language]:,.0f} {data.size_unit}"
        if data.sizes:  # the user's own, in a unit that we do not know
            size = f"size {self.sizes[language]:,.0f}"
        return f"  {language}: {size}, {self.shares[language]:.1%} of examples, from {origin}"


def language_shares(recipe: PretrainingRecipe, sizes: Mapping[str, float]) -> dict[str, float]:
    """Each language's share of the examples, by the recipe's way of sampling."""
    data = recipe.data
    if data.sampling == "unimax":
        return unimax_shares(sizes, data.unimax_budget or run_tokens(recipe), data.unimax_epochs)
    return power_shares(sizes, data.sampling_exponent)


def power_shares(sizes: Mapping[str, float], exponent: float) -> dict[str, float]:
    """Shares in proportion to a power of each size."""
    return _as_shares({language: size**exponent for language, size in sizes.items()})


def unimax_shares(sizes: Mapping[str, float], budget: float, max_epochs: float) -> dict[str, float]:
    """Shares that are as even as can be without reading any language more than `max_epochs` times.

    This is UniMax (Chung et al., 2023).
    """
    amounts: dict[str, float] = {}
    # The smallest comes first, so that what it cannot use is left for the larger ones.
    for language in sorted(sizes, key=sizes.__getitem__):
        even_amount = budget / (len(sizes) - len(amounts))
        amounts[language] = min(even_amount, max_epochs * sizes[language])
        budget -= amounts[language]
    return _as_shares({language: amounts[language] for language in sizes})


def _as_shares(weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values()) or 1.0
    return {language: weight / total for language, weight in weights.items()}


def run_tokens(recipe: PretrainingRecipe) -> int:
    """How many ids the whole run reads."""
    return recipe.steps * recipe.batch_size * create_objective(recipe.objective).example_length


def pack(codec: Codec, documents: Sequence[str], spelled_share: float = 0.0) -> NDArray[np.int16]:
    """The documents' ids end to end, each document followed by an eos."""
    data, offsets = encode_documents(codec, documents, spelled_share)
    ids = np.add(data, BYTE_OFFSET, dtype=np.int16)
    return np.insert(ids, offsets[1:], EOS_ID)


def encode_documents(
    codec: Codec, documents: Sequence[str], spelled_share: float, num_threads: int = 1
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The documents' bytes and offsets, as `Codec.encode_packed` gives, with a share spelled."""
    data, offsets = codec.encode_packed(documents, num_threads)
    if not spelled_share or not documents:
        return data, offsets
    spelling_codec = codec.with_spelled(True)
    encoded = np.split(data, offsets[1:-1])
    for index, document in enumerate(documents):
        if is_spelled(document, spelled_share):
            encoded[index] = np.frombuffer(spelling_codec.encode(document), np.uint8)
    return np.concatenate(encoded), np.cumsum([0, *map(len, encoded)], dtype=np.int64)


def is_spelled(document: str, spelled_share: float) -> bool:
    """Whether this document is among the spelled ones.

    The choice depends on its text alone, so it is the same on every machine, after resuming, and
    whatever the text is read from.
    """
    digest = hashlib.blake2b(document.encode(errors="surrogatepass"), digest_size=4).digest()
    return int.from_bytes(digest, "little") < spelled_share * 2**32


def treatment_lines(data: DataSettings) -> list[str]:
    """The summary's lines on what is done to the documents before they are packed."""
    lines = []
    if data.form:
        lines.append(f"  documents are converted to the Unicode form {data.form.upper()}")
    if data.spelled_share:
        share = f"{100 * data.spelled_share:g}%"
        lines.append(f"  {share} of the training documents are spelled; validation uses codes")
    return lines
