"""What a run's data is, whether it is streamed or prepared."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import FormCheck
from myt5_hf.pretraining.objectives import Batch, PrefixLM, SpanCorruption
from myt5_hf.pretraining.packing import pack
from myt5_hf.pretraining.recipe import DataSettings, ObjectiveSettings, PretrainingRecipe
from myt5_hf.pretraining.sampling import power_shares, unimax_shares


def create_objective(settings: ObjectiveSettings) -> SpanCorruption | PrefixLM:
    if settings.kind == "prefix_lm":
        return PrefixLM(settings.input_length, settings.empty_prefix_share)
    return SpanCorruption(settings.input_length, settings.noise_density, settings.mean_span_length, settings.sentinels)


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
