"""Makes training batches from text, which is encoded while the run reads it.

Each language is an endless `LanguageStream` of ids. For each step, `Batches` draws how many examples
each language gives, and cuts them from the streams.
"""

import warnings
import zlib
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import FormCheck, normalised
from myt5_hf.data.documents import CorpusListing
from myt5_hf.diagnostics import skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining.corpora import (
    changed_text_message,
    find_corpora,
    fingerprints_of,
    list_files,
    revision_of,
    setup_progress,
)
from myt5_hf.pretraining.mixture import (
    BLOCK_CHARACTERS,
    REPORTED_BAD_RECORDS,
    SHOWN_CHARACTERS,
    Mixture,
    pack,
    treatment_lines,
)
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.readers import (
    Corpus,
    Opening,
    Position,
    first_documents,
    read_opening,
    skip_documents,
    take_documents,
)
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe

# Checking a document's Unicode form can take longer than encoding it, so only a sample is checked.
_DOCUMENTS_PER_FORM_CHECK = 64


class Batches(Mixture):
    """The run's global batches.

    They depend on the recipe and the data alone, so a run can resume on another number of processes.
    """

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        listing: CorpusListing | None = None,
        retry_policy: RetryPolicy | None = None,
    ) -> None:
        data = recipe.data
        if listing is None and data.path:
            listing = list_files(data)
        corpora, sizes = find_corpora(data, listing, retry_policy)
        if not any(sizes.values()):
            raise MyT5Error(f"the files in {data.path} are empty")
        super().__init__(recipe, codec, sizes)
        self.skipped = listing.skipped if listing else {}
        self.revision = revision_of(corpora)
        self.streams = {
            language: LanguageStream(language, corpus, codec, data, recipe.seed, self.form_check)
            for language, corpus in corpora.items()
        }

    def next(self, step: int) -> Batch:
        """The batch of this step, with its rows grouped by language."""
        random = np.random.default_rng([self.recipe.seed, step])
        counts = random.multinomial(self.recipe.batch_size, list(self.shares.values())).tolist()
        length = self.objective.example_length
        parts = []
        for stream, count in zip(self.streams.values(), counts, strict=True):
            if count:
                parts.append(stream.take(count * length))
        return self.objective(np.concatenate(parts).reshape(-1, length), random)

    def held_out(self, language: str) -> list[str]:
        """The language's validation documents."""
        return self.streams[language].validation_documents()

    def available_ids(self, language: str) -> float | None:
        """How many ids make one epoch, as estimated from the language's first documents."""
        corpus = self.streams[language].corpus
        sample = corpus.sample()
        if sample is None:
            return None
        data = self.recipe.data
        texts = first_documents(corpus, data, sample.documents)
        documents = [normalised(text, data.form) for text in texts]
        return len(pack(self.codec, documents, data.spelled_share)) / sample.share

    def summary(self) -> list[str]:
        """Describes each language's source and first documents, and warns if they are not in NFC."""
        lines = [self._heading(), *treatment_lines(self.recipe.data)]
        first_document = ""
        for language, stream in setup_progress(self.streams.items(), "Opening"):
            lines.append(self._language_line(language, stream.corpus.describe()))
            documents = stream.opening_documents
            if not documents:
                continue
            lengths = [len(document) for document in documents]
            length_range = f"{min(lengths):,} to {max(lengths):,}"
            lines.append(f"    characters in its first {len(lengths):,} documents: {length_range}")
            first_document = first_document or documents[0]
            self.form_check.add(documents)
        self.form_check.warn()
        lines += skipped_lines(self.skipped)
        lines.append(f"  first document: {first_document[:SHOWN_CHARACTERS]}")
        return lines

    @property
    def bad_records(self) -> int:
        """How many records have been skipped so far."""
        return sum(stream.bad_records for stream in self.streams.values())

    def identity(self) -> Record:
        """The languages, and the identity of each one's corpus."""
        identity: Record = {"languages": list(self.streams)}
        for language, stream in self.streams.items():
            identity[language] = stream.corpus.identity()
        return identity

    def fingerprints(self) -> dict[str, str]:
        """The fingerprint of each language's corpus."""
        return fingerprints_of({name: stream.corpus for name, stream in self.streams.items()})

    def state(self) -> Record:
        """The state of each language's stream."""
        return {language: stream.state() for language, stream in self.streams.items()}

    def restore(self, state: Record) -> None:
        """Moves each stream to its place."""
        for language, stream in self.streams.items():
            stream.restore(state[language])


class LanguageStream:
    """One language's ids, epoch after epoch, without its held-out documents.

    It reads a block of documents at a time and shuffles within it. The order depends only on the
    seed, the language and the block's number. So no shuffle buffer has to be saved: the state is
    where the block starts and how much of it is used, and resuming makes the block again.
    """

    _ids: NDArray[np.int16] | None  # of the current block, once it has been read
    _used: int

    def __init__(
        self,
        language: str,
        corpus: Corpus,
        codec: Codec,
        settings: DataSettings,
        seed: int,
        form_check: FormCheck | None = None,
    ) -> None:
        self.language = language
        self.corpus = corpus
        self.codec = codec
        self.settings = settings
        self.seed = seed
        self._form_check = form_check
        self._documents: Iterator[str] = iter(())
        self.restore({"epoch": 0, "block": 0, "position": None, "used": 0, "bad_records": 0})

    def take(self, count: int) -> NDArray[np.int16]:
        """The next `count` ids."""
        if self._ids is None:
            self._ids = self._reopen_block()
        parts = []
        while count:
            if self._used == len(self._ids):
                self._used = 0
                self._ids = self._read_block(self._block_start["block"] + 1)
            part = self._ids[self._used : self._used + count]
            parts.append(part)
            self._used += len(part)
            count -= len(part)
        return np.concatenate(parts)

    def state(self) -> Record:
        """Where the current block starts, its checksum, and how many of its ids are used."""
        if self._ids is not None and "checksum" not in self._block_start:
            self._block_start["checksum"] = zlib.crc32(self._ids.data)
        return self._block_start | {"used": self._used}

    def restore(self, state: Record) -> None:
        """Moves to a place that `state` gave. Nothing is read until ids are taken."""
        self._block_start = dict(state)
        self._used = state["used"]
        self.epoch: int = state["epoch"]
        self.bad_records: int = state["bad_records"]
        self._ids = None

    @property
    def opening_documents(self) -> list[str]:
        """The held-out documents, or the first document if none is held out."""
        return self._opening.documents

    def validation_documents(self) -> list[str]:
        """The held-out documents."""
        documents = self.opening_documents[: self._held_out_count]
        del self._opening  # or those of a hundred languages would stay in memory for the whole run
        return documents

    @cached_property
    def _opening(self) -> Opening:
        opening = read_opening(self.corpus, self.settings)
        documents = [normalised(text, self.settings.form) for text in opening.documents]
        return Opening(opening.held_out_count, documents)

    @cached_property
    def _held_out_count(self) -> int:
        return self._opening.held_out_count

    def _reopen_block(self) -> NDArray[np.int16]:
        """Makes the block of a restored state again, and refuses one that has come out otherwise."""
        start = self._block_start
        self._open(start["position"])
        ids = self._read_block(start["block"])
        checksum = zlib.crc32(ids.data)
        # An old run has no checksum, and a change shows only if the block has become too short.
        if start.get("checksum", checksum) != checksum or self._used > len(ids):
            raise MyT5Error(f"cannot resume, as {changed_text_message([self.language])}")
        return ids

    def _open(self, position: Position) -> None:
        on_error = self._count_bad_record if self.settings.skip_bad_records else None
        self._reader = self.corpus.reader(position, on_error)
        self._documents = iter(self._reader)
        if not position:
            skip_documents(self._documents, self._held_out_count)

    def _count_bad_record(self, error: MyT5Error) -> None:
        if self.epoch > 0:  # the first epoch met the same records
            return
        self.bad_records += 1
        if self.bad_records <= REPORTED_BAD_RECORDS:
            warnings.warn(f"skipped {error}", stacklevel=1)

    def _read_block(self, block: int) -> NDArray[np.int16]:
        """Notes where the block with this number starts, and returns its ids."""
        self._block_start = {
            "epoch": self.epoch,
            "block": block,
            "position": self._reader.position(),
            "bad_records": self.bad_records,
        }
        documents = self._next_documents()
        if not documents:
            self.epoch += 1
            self._open(None)
            documents = self._next_documents()
        if not documents:
            raise MyT5Error(f"the data of {self.language} holds no documents")

        # Block numbers run on through the epochs, so each epoch gets another order.
        random = np.random.default_rng([self.seed, zlib.crc32(self.language.encode()), block])
        order = random.permutation(len(documents)).tolist()
        form = self.settings.form
        shuffled = [normalised(documents[index], form) for index in order]
        if self._form_check:
            self._form_check.warn(shuffled[::_DOCUMENTS_PER_FORM_CHECK])
        return pack(self.codec, shuffled, self.settings.spelled_share)

    def _next_documents(self) -> list[str]:
        return take_documents(self._documents, BLOCK_CHARACTERS, self.settings.shuffle_documents)
