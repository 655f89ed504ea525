"""Mixes streams of text into training batches."""

import warnings
import zlib
from collections.abc import Iterator
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from tqdm import tqdm

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import FormCheck, normalised
from myt5_hf.data.documents import CorpusListing
from myt5_hf.diagnostics import skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining.corpora import find_corpora, list_folder, revision_of
from myt5_hf.pretraining.mixture import (
    _DOCUMENTS_PER_FORM_CHECK,
    BLOCK_CHARACTERS,
    REPORTED_BAD_RECORDS,
    Mixture,
    pack,
    treatment_lines,
)
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.readers import Corpus, first_documents, read_opening, take_documents
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe


class LanguageStream:
    """Reads a block of documents at a time and shuffles within it. So the state is small: where the block starts,
    and how much of it is used."""

    def __init__(
        self,
        language: str,
        corpus: Corpus,
        codec: Codec,
        settings: DataSettings,
        seed: int,
        form_check: FormCheck | None = None,
    ) -> None:
        self._form_check = form_check
        self.language, self.corpus, self.codec, self.settings, self.seed = language, corpus, codec, settings, seed
        self.restore({"epoch": 0, "block": 0, "position": None, "used": 0, "bad_records": 0})

    def state(self) -> dict[str, Any]:
        return self._block_start | {"used": self._used}

    def restore(self, state: dict[str, Any]) -> None:
        self._block_start, self._used = dict(state), state["used"]
        self.epoch, self.bad_records = state["epoch"], state["bad_records"]
        self._documents: Iterator[str] | None = None
        self._ids: Any = None

    @cached_property
    def _opening(self) -> tuple[int, list[str]]:
        held_out, documents = read_opening(self.corpus, self.settings)
        return held_out, [normalised(document, self.settings.form) for document in documents]

    @cached_property
    def _held_out(self) -> int:
        return self._opening[0]

    @property
    def opening_documents(self) -> list[str]:
        return self._opening[1]

    def validation_documents(self) -> list[str]:
        documents = self.opening_documents[: self._held_out]
        del self._opening  # a hundred languages' would stay in memory for the whole run
        return documents

    def take(self, count: int) -> Any:
        if self._ids is None:
            self._open(self._block_start["position"])
            self._read_block(self._block_start["block"])
        parts = []
        while count:
            if self._used == len(self._ids):
                self._used = 0
                self._read_block(self._block_start["block"] + 1)
            parts.append(self._ids[self._used : self._used + count])
            self._used += len(parts[-1])
            count -= len(parts[-1])
        return np.concatenate(parts)

    def _open(self, position: Any) -> None:
        self._reader = self.corpus.reader(position, self._skip if self.settings.skip_bad_records else None)
        self._documents = iter(self._reader)
        for _ in islice(self._documents, 0 if position else self._held_out):
            pass

    def _skip(self, error: MyT5Error) -> None:
        if self.epoch == 0:  # later passes meet the same records
            self.bad_records += 1
            if self.bad_records <= REPORTED_BAD_RECORDS:
                warnings.warn(f"skipped {error}", stacklevel=1)

    def _read_block(self, block: int) -> None:
        position = self._reader.position()
        self._block_start = {"epoch": self.epoch, "block": block, "position": position, "bad_records": self.bad_records}
        if not (documents := self._next_documents()):
            self.epoch += 1
            self._open(None)
            if not (documents := self._next_documents()):
                raise MyT5Error(f"the data of {self.language} holds no documents")
        order = np.random.default_rng([self.seed, zlib.crc32(self.language.encode()), block]).permutation(
            len(documents)
        )
        shuffled = [normalised(documents[index], self.settings.form) for index in order.tolist()]
        if self._form_check:
            self._form_check.warn(shuffled[::_DOCUMENTS_PER_FORM_CHECK])
        self._ids = pack(self.codec, shuffled, self.settings.spelled_share)

    def _next_documents(self) -> list[str]:
        assert self._documents is not None
        return take_documents(self._documents, BLOCK_CHARACTERS, self.settings.shuffle_documents)


class Batches(Mixture):
    """The run's global batches, a function of the recipe and the data alone, so that no example is seen twice and
    a run can resume on another number of processes."""

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        listing: CorpusListing | None = None,
        retry_policy: RetryPolicy | None = None,
    ) -> None:
        data = recipe.data
        listing = listing or (list_folder(data) if data.path else None)
        corpora, sizes = find_corpora(data, listing, retry_policy)
        if not any(sizes.values()):
            raise MyT5Error(f"the files in {data.path} are empty")
        super().__init__(recipe, codec, sizes)
        self.skipped, self.revision = listing.skipped if listing else {}, revision_of(corpora)
        self.streams = {
            name: LanguageStream(name, corpus, codec, data, recipe.seed, self.form_check)
            for name, corpus in corpora.items()
        }

    def next(self, step: int) -> Batch:
        random = np.random.default_rng([self.recipe.seed, step])
        counts = random.multinomial(self.recipe.batch_size, list(self.shares.values())).tolist()
        length = self.objective.example_length
        parts = [stream.take(n * length) for stream, n in zip(self.streams.values(), counts, strict=True) if n]
        return self.objective(np.concatenate(parts).reshape(-1, length), random)

    def held_out(self, language: str) -> list[str]:
        return self.streams[language].validation_documents()

    def available_ids(self, language: str) -> float | None:
        corpus = self.streams[language].corpus
        if not (sample := corpus.sample()):
            return None
        data = self.recipe.data
        documents = [normalised(text, data.form) for text in first_documents(corpus, data, sample.documents)]
        return len(pack(self.codec, documents, data.spelled_share)) / sample.share

    def summary(self) -> list[str]:
        lines = [self._heading(), *treatment_lines(self.recipe.data)]
        example = None
        for name, stream in tqdm(self.streams.items(), "Opening", unit="language", delay=2):
            lines.append(self._language_line(name, stream.corpus.describe()))
            if documents := stream.opening_documents:
                lengths = sorted(map(len, documents))
                lines.append(
                    f"    characters in its first {len(lengths):,} documents: {lengths[0]:,} to {lengths[-1]:,}"
                )
                example = example or documents[0]
                self.form_check.add(documents)
        self.form_check.warn()
        return [*lines, *skipped_lines(self.skipped), f"  first document: {(example or '')[:300]}"]

    @property
    def bad_records(self) -> int:
        return sum(stream.bad_records for stream in self.streams.values())

    def identity(self) -> dict[str, Any]:
        return {"languages": list(self.streams), **{name: s.corpus.identity() for name, s in self.streams.items()}}

    def state(self) -> dict[str, Any]:
        return {language: stream.state() for language, stream in self.streams.items()}

    def restore(self, state: dict[str, Any]) -> None:
        for language, stream in self.streams.items():
            stream.restore(state[language])
