"""How often each language is drawn."""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.codec.unicode_form import FormCheck
from myt5_hf.pretraining.objectives import Batch, create_objective
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe


def power_shares(sizes: Mapping[str, float], exponent: float) -> dict[str, float]:
    return _normalised({language: size**exponent for language, size in sizes.items()})


def unimax_shares(sizes: Mapping[str, float], budget: float, max_epochs: float) -> dict[str, float]:
    """UniMax (Chung et al., 2023): as even as can be without reading any language more than `max_epochs` times."""
    amounts: dict[str, float] = {}
    for language in sorted(sizes, key=sizes.__getitem__):
        amounts[language] = min(budget / (len(sizes) - len(amounts)), max_epochs * sizes[language])
        budget -= amounts[language]
    return _normalised({language: amounts[language] for language in sizes})


def _normalised(weights: Mapping[str, float]) -> dict[str, float]:
    total = sum(weights.values()) or 1.0
    return {language: weight / total for language, weight in weights.items()}


BLOCK_CHARACTERS = 1 << 20
REPORTED_BAD_RECORDS = 3
# Checking a document's Unicode form can take longer than encoding it, so only one in so many is checked.
_DOCUMENTS_PER_FORM_CHECK = 64


def is_spelled(document: str, spelled_share: float) -> bool:
    """Whether this document is among the spelled ones. The choice depends on its text alone, so it is the same on
    every machine, after resuming, and whatever the text is read from."""
    digest = hashlib.blake2b(document.encode(errors="surrogatepass"), digest_size=4).digest()
    return int.from_bytes(digest, "little") < spelled_share * 2**32


def encode_documents(
    codec: Codec, documents: Sequence[str], spelled_share: float, num_threads: int = 1
) -> tuple[NDArray[np.uint8], NDArray[np.int64]]:
    """The documents' bytes end to end and their offsets, as `Codec.encode_packed` gives, with a share spelled."""
    data, offsets = codec.encode_packed(documents, num_threads)
    if not spelled_share or not documents:
        return data, offsets
    spelling_codec = codec.with_spelled(True)
    encoded = np.split(data, offsets[1:-1])
    for index, document in enumerate(documents):
        if is_spelled(document, spelled_share):
            encoded[index] = np.frombuffer(spelling_codec.encode(document), np.uint8)
    return np.concatenate(encoded), np.cumsum([0, *map(len, encoded)], dtype=np.int64)


def pack(codec: Codec, documents: Sequence[str], spelled_share: float = 0.0) -> Any:
    """The documents' ids end to end, each followed by an eos."""
    data, offsets = encode_documents(codec, documents, spelled_share)
    return np.insert(np.add(data, BYTE_OFFSET, dtype=np.int16), offsets[1:], EOS_ID)


def run_tokens(recipe: PretrainingRecipe) -> int:
    return recipe.steps * recipe.batch_size * create_objective(recipe.objective).example_length


def language_shares(recipe: PretrainingRecipe, sizes: Mapping[str, float]) -> dict[str, float]:
    data = recipe.data
    if data.sampling == "unimax":
        return unimax_shares(sizes, data.unimax_budget or run_tokens(recipe), data.unimax_epochs)
    return power_shares(sizes, data.sampling_exponent)


def treatment_lines(data: DataSettings) -> list[str]:
    """The summary's lines on what is done to the documents before they are packed."""
    lines = []
    if data.form:
        lines.append(f"  documents are converted to the Unicode form {data.form.upper()}")
    if data.spelled_share:
        lines.append(f"  {100 * data.spelled_share:g}% of the training documents are spelled; validation uses codes")
    return lines


class Mixture(ABC):
    revision: str | None = None
    """The commit, if the data is read from the Hub."""

    def __init__(self, recipe: PretrainingRecipe, codec: Codec, sizes: dict[str, float]) -> None:
        self.recipe, self.codec, self.objective = recipe, codec, create_objective(recipe.objective)
        self.sizes, self.shares = sizes, language_shares(recipe, sizes)
        self.form_check = FormCheck(codec.encode, recipe.data.normalise, "sampled documents")

    @abstractmethod
    def next(self, step: int) -> Batch:
        """Steps are to be taken in order."""

    @abstractmethod
    def held_out(self, language: str) -> list[str]: ...

    @abstractmethod
    def available_ids(self, language: str) -> float | None:
        """How many make one epoch; None if there is no telling."""

    @abstractmethod
    def summary(self) -> list[str]: ...

    @property
    @abstractmethod
    def bad_records(self) -> int: ...

    @abstractmethod
    def identity(self) -> dict[str, Any]: ...

    @abstractmethod
    def state(self) -> dict[str, Any]: ...

    @abstractmethod
    def restore(self, state: dict[str, Any]) -> None: ...

    def validation(self) -> dict[str, tuple[Batch, float]]:
        """For each language, a fixed batch and the UTF-8 bytes that one of its ids stands for."""
        batches = {}
        for language in self.shares:
            documents = self.held_out(language)
            ids = pack(self.codec, documents)
            length = min(self.objective.example_length, len(ids))
            if length >= 2:
                count = min(len(ids) // length, self.recipe.run.validation_examples)
                batch = self.objective(ids[: count * length].reshape(count, length), np.random.default_rng(0))
                batches[language] = batch, sum(len(document.encode()) + 1 for document in documents) / len(ids)
        return batches

    def _heading(self) -> str:
        maps, count = self.codec.maps, len(self.shares)
        model = "plain UTF-8 (the ByT5 twin)" if maps.name == "utf8" else f"MYTE with the inventory {maps.name}"
        return f"corpus: {count} language{'s' * (count != 1)}, as {model}"

    def _language_line(self, language: str, origin: str) -> str:
        data, size = self.recipe.data, f"{self.sizes[language]:,.0f}"
        size = f"size {size}" if data.sizes else f"{size} {data.size_unit}"
        return f"  {language}: {size}, {self.shares[language]:.1%} of examples, from {origin}"
