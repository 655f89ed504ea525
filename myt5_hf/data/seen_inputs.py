"""Hashes of a split's inputs, by which a leak between splits is found whatever their files are called.

A fine-tuned model's folder keeps those of its training inputs. Short texts can be guessed from their hashes, so that
file is never pushed or exported.
"""

import hashlib
import unicodedata
import warnings
from array import array
from collections.abc import Iterable
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from myt5_hf.files.records import check_format

SEEN_FORMAT_VERSION = 1


class SeenInputs:
    """Takes eight bytes for each input. Its Unicode form and its spacing do not count."""

    def __init__(self, texts: Iterable[str] = ()) -> None:
        self.hashes = array("Q")
        for text in texts:
            self.add(text)

    def __len__(self) -> int:
        return len(self.hashes)

    def add(self, text: str) -> None:
        """Notes one input."""
        plain = " ".join(unicodedata.normalize("NFC", text).split())
        self.hashes.append(int.from_bytes(hashlib.blake2b(plain.encode(), digest_size=8).digest(), "little"))

    def count_among(self, others: "SeenInputs") -> int:
        """How many of these inputs are among the others. Each repeat counts."""
        return int(np.isin(self.hashes, others.hashes).sum())

    def write(self, path: Path) -> None:
        """Saves the hashes, sorted and each once."""
        np.savez(path, format_version=SEEN_FORMAT_VERSION, hashes=np.unique(self.hashes))

    @classmethod
    def read(cls, path: Path) -> "SeenInputs | None":
        """Reads saved hashes. A damaged file gets a warning, as it is no reason not to use the model."""
        seen = cls()
        try:
            with np.load(path) as stored:
                check_format({"format_version": int(stored["format_version"])}, SEEN_FORMAT_VERSION, path)
                seen.hashes.frombytes(stored["hashes"].astype(np.uint64).tobytes())
        except (OSError, ValueError, KeyError, EOFError, BadZipFile) as error:
            warnings.warn(f"cannot tell which inputs the model was trained on, from {path}: {error}", stacklevel=1)
            return None
        return seen
