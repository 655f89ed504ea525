"""Turns one language's documents into an endless, resumable stream of ids."""

import hashlib
import warnings
import zlib
from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.codec.unicode_form import FormCheck, normalised
from myt5_hf.errors import MyT5Error
from myt5_hf.pretraining.recipe import DataSettings
from myt5_hf.pretraining.sources import Corpus, read_opening, take_documents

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
