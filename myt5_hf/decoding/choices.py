"""The list of texts of which each output must be one."""

from __future__ import annotations

import hashlib
import json
import os
import unicodedata
from bisect import bisect_left
from collections.abc import Iterator
from functools import cached_property

from myt5_hf.data.in_memory import texts_of
from myt5_hf.errors import MyT5Error
from myt5_hf.files.text import read_lines


class Choices:
    """Sorted and without repeats. It never changes, so that settings can share it however long it is."""

    def __init__(self, given: object) -> None:
        if isinstance(given, (str, os.PathLike)):
            texts = [line.strip() for line in read_lines(given) if line.strip()]
        else:
            texts = texts_of(list(given) if isinstance(given, (set, frozenset)) else given, "choices")
        if not texts:
            raise MyT5Error("there are no choices: give a list of texts, or a file with one on each line")
        self.texts = sorted(set(texts))
        self.prepared: dict[object, object] = {}
        """What has been made of the texts for a tokenizer."""

    def __iter__(self) -> Iterator[str]:
        return iter(self.texts)

    def __deepcopy__(self, memo: object) -> Choices:
        return self

    @property
    def digest(self) -> str:
        """Tells this list from another."""
        return hashlib.sha256(json.dumps(self.texts).encode()).hexdigest()[:16]

    def as_listed(self, text: str) -> str:
        """An output as the list spells it, since a model may write it in another Unicode form."""
        index = bisect_left(self.texts, text)
        if self.texts[index : index + 1] == [text]:
            return text
        return self._by_nfc.get(unicodedata.normalize("NFC", text), text)

    @cached_property
    def _by_nfc(self) -> dict[str, str]:
        return {unicodedata.normalize("NFC", text): text for text in self.texts}
