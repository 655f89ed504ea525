"""Text to MYTE bytes and back, with one inventory, and the ways to load an inventory.

Encoding is two rewritings, decompose and then merge. Decoding undoes them: expand, then compose.
"""

import codecs
import lzma
import math
import os
import warnings
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn, Protocol, SupportsIndex

from myt5_hf.codec.backend import core
from myt5_hf.codec.byte_maps import (
    ADDITIONS_KEY,
    ADDITIONS_SUFFIX,
    FILE_NAME,
    PART_OF_KEY,
    RELEASED_FINGERPRINT,
    ByteMaps,
    parse_document,
)
from myt5_hf.codec.layout import BYTE_OFFSET, FIRST_ADDED_ID
from myt5_hf.codec.reference import Span, TokenTexts, character_kinds
from myt5_hf.codec.rules import invert_decomposition, unpack_rules
from myt5_hf.errors import MissingFileError, MyT5Error, NotCachedError, OfflineError
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import RELEASED_REPOS, adapter_base, is_mini, locate_file, resolve_name
from myt5_hf.resources import resource_path

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

BUNDLED_NAME = "myte-204-v1"
WIDE_NAME = "myte-wide-v1"
SHIPPED_NAMES = (BUNDLED_NAME, WIDE_NAME)
# The paper's three models share one inventory, and only this repository is known to hold it.
_RELEASED_INVENTORY_REPO = RELEASED_REPOS["myt5-base"]
ERROR_MODES = ("ignore", "replace", "strict")
# Less text than this is encoded sooner than a thread is started.
_CHARACTERS_PER_THREAD = 100_000
# More parts than threads even out the load.
_PARTS_PER_THREAD = 8
# The size of a batch is estimated from this many of its texts.
_SAMPLED_TEXTS = 64

Joined = tuple[bytearray, bytearray]
"""The encodings of several texts end to end, and the int64 offsets between them."""


class Codec:
    """Encodes and decodes with one inventory. It never changes, so threads and copies share it.

    `source` names the inventory in error messages. `known_good` skips the check that no two
    morphemes have one code, which a program that only encodes then never pays for.
    """

    def __init__(
        self,
        maps: ByteMaps,
        source: str = "byte maps",
        known_good: bool = False,
    ) -> None:
        self.maps = maps
        self._source = source
        self._other_form: Codec | None = None
        merge_table = b"" if maps.spelled else maps.merge
        self.decompose = _rewriter(maps.decompose, f"{source}: decompose_map")
        self.merge = _rewriter(merge_table, f"{source}: merge_map")
        if not known_good:
            _ = self.expand  # building it is the check

    @property
    def spelled(self) -> bool:
        """Whether encoding skips the merge step. Decoding reads codes either way."""
        return self.maps.spelled

    def with_spelled(self, spelled: bool) -> "Codec":
        """The codec of this inventory that writes spelled text, or the one that writes codes."""
        if spelled == self.spelled:
            return self
        if PART_OF_KEY in self.maps.metadata:
            raise MyT5Error(f"a spelled export has only {self.maps.name}; use the model that was exported")
        if self._other_form is None:
            other = Codec(replace(self.maps, spelled=spelled), self._source, known_good=True)
            other._other_form = self
            self._other_form = other
        return self._other_form

    @cached_property
    def expand(self) -> core.Rewriter:
        """The rewriter from codes to morphemes. It is large, so both forms share it."""
        if self._other_form is not None and "expand" in vars(self._other_form):
            return self._other_form.expand
        return _rewriter(self.maps.merge, f"{self._source}: merge_map", reverse=True)

    @cached_property
    def compose(self) -> core.Rewriter:
        """The rewriter from decomposed text to UTF-8."""
        table, freed = invert_decomposition(self.maps.decompose)
        return core.Rewriter(table, invalid=freed)

    # Encoding

    def encode(self, text: str) -> bytes:
        """The MYTE bytes of one text."""
        data, _ = self.encode_joined((text,))
        return bytes(data)

    def encode_joined(self, texts: tuple[str, ...]) -> Joined:
        """Encodes several texts into one buffer, without numpy."""
        try:
            return core.encode_texts(self.decompose, self.merge, texts)
        except (TypeError, UnicodeError):
            _raise_for_bad_text(texts)

    def encode_ids(self, texts: Iterable[str], suffix: tuple[int, ...] = ()) -> list[list[int]]:
        """Each text's ids, followed by `suffix`."""
        data, offsets = self.encode_joined(tuple(texts))
        return core.id_lists(data, offsets, suffix)

    def encode_packed(
        self,
        texts: Iterable[str],
        num_threads: int | None = None,
    ) -> "tuple[NDArray[np.uint8], NDArray[np.int64]]":
        """Encodes texts into bytes and offsets: text `i` is `data[offsets[i]:offsets[i + 1]]`."""
        import numpy as np

        if isinstance(texts, str):
            raise MyT5Error("encode_packed takes a list of texts, not one string")
        if num_threads is not None and num_threads < 1:
            raise MyT5Error(f"num_threads must be at least 1, not {num_threads}")
        parts = self._encode_in_threads(tuple(texts), num_threads)
        if len(parts) == 1:  # the arrays are views, so nothing is copied
            data, offsets = parts[0]
            return np.frombuffer(data, np.uint8), np.frombuffer(offsets, np.int64)

        all_data = []
        all_offsets = [np.zeros(1, np.int64)]
        start = 0
        for data, offsets in parts:
            all_data.append(np.frombuffer(data, np.uint8))
            all_offsets.append(np.frombuffer(offsets, np.int64)[1:] + start)
            start += len(data)
        return np.concatenate(all_data), np.concatenate(all_offsets)

    def _encode_in_threads(self, texts: tuple[str, ...], num_threads: int | None) -> list[Joined]:
        """Encodes consecutive parts of a batch at once, if it is large enough to gain by that."""
        stride = len(texts) // _SAMPLED_TEXTS + 1
        characters = stride * sum(len(text) for text in texts[::stride] if isinstance(text, str))
        most_parts = min(characters // _CHARACTERS_PER_THREAD, len(texts))
        threads = 1
        if most_parts > 1:
            threads = min(most_parts, num_threads or available_cores())
        if threads == 1:
            return [self.encode_joined(texts)]

        from concurrent.futures import ThreadPoolExecutor

        size = math.ceil(len(texts) / min(most_parts, _PARTS_PER_THREAD * threads))
        parts = (texts[start : start + size] for start in range(0, len(texts), size))
        try:
            # The pool is not kept, as it would not survive a fork.
            with ThreadPoolExecutor(threads) as pool:
                return list(pool.map(self.encode_joined, parts))
        except MyT5Error:
            _raise_for_bad_text(texts)  # by its index in the whole batch

    def trace(
        self,
        texts: Iterable[str],
        origins: Iterable[int],
        divided: bool = False,
    ) -> tuple[list[list[int]], list[list[Span]]]:
        """Each text's ids, and their spans of characters, counted from the text's origin.

        An origin is -1 or more. `divided` shares a code's characters out among its bytes.
        """
        batch = tuple(texts)
        kinds = character_kinds() if divided else b""
        try:
            return core.trace_texts(self.decompose, self.merge, batch, tuple(origins), kinds)
        except (TypeError, UnicodeError):
            _raise_for_bad_text(batch)

    def encode_with_spans(self, text: str) -> "tuple[bytes, NDArray[np.int64]]":
        """The MYTE bytes, and for each the start and the end of its characters in `text`."""
        import numpy as np

        try:
            utf8 = text.encode()
        except UnicodeError:
            _raise_for_bad_text((text,))
        decomposed, decompose_trace = self.decompose.trace(utf8)
        encoded, merge_trace = self.merge.trace(decomposed)

        # Follow each byte back: to its span of decomposed bytes, of UTF-8 bytes, of characters.
        in_decomposed = np.frombuffer(merge_trace, np.int64).reshape(-1, 2)
        in_utf8 = np.frombuffer(decompose_trace, np.int64).reshape(-1, 2)
        starts = in_utf8[in_decomposed[:, 0], 0]
        ends = in_utf8[in_decomposed[:, 1] - 1, 1]
        characters_begun = np.cumsum(np.frombuffer(utf8, np.uint8) & 0xC0 != 0x80)
        return encoded, np.stack([characters_begun[starts] - 1, characters_begun[ends - 1]], axis=1)

    # Decoding

    def decode(self, data: bytes, errors: str = "strict") -> str:
        """The text of these MYTE bytes."""
        return self.compose.rewrite(self.expand.rewrite(data)).decode("utf-8", errors)

    def decode_rows(
        self,
        rows: Iterable[Iterable[SupportsIndex]],
        tokens: TokenTexts,
        errors: str,
    ) -> list[str]:
        """Decodes lists or int64 arrays of ids. `tokens` has the text of ids that are no bytes."""
        if errors not in ERROR_MODES:
            raise MyT5Error(f"errors must be one of {', '.join(ERROR_MODES)}, not {errors!r}")
        try:
            return core.decode_rows(self.expand, self.compose, tuple(rows), tokens, errors)
        except IndexError as error:
            known = f"ids run from 0 to {len(tokens) - 1}"
            raise MyT5Error(f"cannot decode the id {error}: {known}") from None
        except UnicodeDecodeError as error:
            reason = "an incomplete or unassigned code, or malformed UTF-8"
            raise UnicodeDecodeError("MYTE", error.object, error.start, error.end, reason) from None

    # Copying

    def __reduce__(self) -> tuple[Callable[..., "Codec"], tuple[object, ...]]:
        """Pickles a shipped inventory by its name, and any other as its tables."""
        maps = self.maps
        for name, load in ((BUNDLED_NAME, load_codec), (WIDE_NAME, wide_codec)):
            if maps.metadata.get("name") == name and maps.fingerprint == load().maps.fingerprint:
                if self.spelled:
                    return Codec.with_spelled, (load(), True)
                return load, ()
        return _from_tables, (maps.decompose, maps.merge, maps.others, maps.spelled)

    def __deepcopy__(self, memo: dict[int, object]) -> "Codec":
        return self


def _from_tables(
    decompose: bytes,
    merge: bytes,
    others: dict[str, Any],
    spelled: bool = False,
) -> Codec:
    """Unpickles a codec. Stored pickles name this function, so it cannot be renamed."""
    return Codec(ByteMaps(decompose, merge, others, spelled), known_good=True)


def _rewriter(table: bytes, where: str, reverse: bool = False) -> core.Rewriter:
    """Builds a rewriter, and explains what is wrong with a table that the core refuses."""
    try:
        return core.Rewriter(table, reverse)
    except OverflowError:
        reason = "its keys need more than 64 million trie slots"
        raise MyT5Error(f"{where} is too large: {reason}") from None
    except KeyError as error:
        shared = error.args[0]
        if not reverse:
            raise MyT5Error(f"{where} has two rules for the key '{shared.hex(' ')}'") from None
        keys = [key.hex(" ") for key, value in unpack_rules(table) if value == shared]
        both = f"'{keys[0]}' and '{keys[1]}'"
        code = shared.hex(" ")
        raise MyT5Error(f"{where} gives two morphemes, {both}, the code '{code}'") from None


def _raise_for_bad_text(texts: Sequence[object]) -> NoReturn:
    """Finds the text that the core has refused, and says what is wrong with it."""
    for index, text in enumerate(texts):
        if not isinstance(text, str):
            raise MyT5Error(f"text {index} must be a string, not {type(text).__name__}") from None
        try:
            text.encode()
        except UnicodeEncodeError as error:
            around = text[max(error.start - 20, 0) : error.start + 20]
            raise MyT5Error(
                f"text {index} has the lone surrogate U+{ord(text[error.start]):04X} at position "
                f"{error.start} ({around!r}), which UTF-8 cannot encode"
            ) from None
    raise AssertionError("the core refused valid text")


def available_cores() -> int:
    """How many processor cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


# Loading


def load_codec(source: PathLike | None = None) -> Codec:
    """Loads an inventory from a file, a checkpoint folder or a Hub name.

    None is the bundled inventory. `bundled`, `myte-204-v1`, `myte-wide-v1` and `utf8` (no rules)
    are names too, unless a file or folder has that name. An adapter gives its base's inventory.
    """
    if source is None:
        return _bundled()
    if not os.path.exists(source):
        if source in ("bundled", BUNDLED_NAME):
            return _bundled()
        if source == WIDE_NAME:
            return wide_codec()
        if source == "utf8":
            return utf8_codec()
        if source == "released":
            raise MyT5Error("the released inventory comes with the paper's models; name one of them, as in myt5-small")
    try:
        path = locate_inventory(source)
    except MissingFileError:
        base = adapter_base(source)
        if not base:
            raise
        base_name, base_options = base
        path = locate_inventory(base_name, **base_options)
    return Codec(ByteMaps.read(path), os.fspath(path))


def locate_inventory(source: PathLike, **options: object) -> Path:
    """The path of a checkpoint's `byte_maps.json`, or for a model of ours or the paper's of a file that is the same."""
    name = resolve_name(source)
    if is_mini(name):
        return resource_path(f"tokenizer_files/{FILE_NAME}.gz")
    try:
        return locate_file(name, FILE_NAME, **options)
    except (MissingFileError, NotCachedError) as error:
        if name == _RELEASED_INVENTORY_REPO or name not in RELEASED_REPOS.values() or os.path.isdir(name):
            raise
        lacking = error
    try:
        path = locate_file(_RELEASED_INVENTORY_REPO, FILE_NAME, **options | {"revision": None, "subfolder": None})
    except OfflineError:
        if isinstance(lacking, NotCachedError):  # the repository may well have the file
            raise lacking from None
        raise
    fingerprint = ByteMaps.read(path).fingerprint
    if fingerprint != RELEASED_FINGERPRINT:
        raise MyT5Error(
            f"{name} has no {FILE_NAME}, and that of {_RELEASED_INVENTORY_REPO} is not the inventory that the "
            f"released models were trained on: its fingerprint is {fingerprint}, and not {RELEASED_FINGERPRINT}"
        )
    return path


def with_codes(codec: Codec, source: PathLike | None) -> Codec:
    """The codec that writes codes, for making a new model or inventory. Warns if it was spelled."""
    coded = codec.with_spelled(False)
    if codec.spelled:
        warnings.warn(
            f"{source} is spelled, but the result of this command uses codes again; to get a spelled model, run `myt5 "
            "finetune --spelled` afterwards",
            stacklevel=2,
        )
    return coded


@cache
def utf8_codec() -> Codec:
    """The codec without any rules. Unlike the name `utf8`, no folder can stand in for it."""
    return Codec(ByteMaps(b"", b""))


@cache
def _bundled() -> Codec:
    # Our own file needs none of the checks on users' files, and inflates sooner in one piece.
    packed = resource_path(f"tokenizer_files/{FILE_NAME}.gz").read_bytes()
    size = int.from_bytes(packed[-4:], "little")  # a gzip file ends with it
    data = zlib.decompress(packed, zlib.MAX_WBITS | 16, size)
    return Codec(ByteMaps(*parse_document(data, BUNDLED_NAME)), BUNDLED_NAME, known_good=True)


@cache
def wide_codec() -> Codec:
    """The codec of `myte-wide-v1`. The package holds only what it adds to the bundled inventory."""
    packed = resource_path(f"tokenizer_files/{WIDE_NAME}{ADDITIONS_SUFFIX}").read_bytes()
    base = _bundled().maps
    _, additions, others = parse_document(lzma.decompress(packed), WIDE_NAME)
    del others[ADDITIONS_KEY]
    maps = ByteMaps(base.decompose, base.merge + additions, others)
    return Codec(maps, WIDE_NAME, known_good=True)


# Decoding a stream


class ByteTokenizer(Protocol):
    """What `IncrementalDecoder` needs of a tokenizer."""

    @property
    def codec(self) -> Codec:
        """The codec of its inventory."""

    def token_texts(self, skip_special_tokens: bool) -> TokenTexts:
        """The text of each id that is not a byte."""


class IncrementalDecoder:
    """Takes ids one at a time, and returns text as soon as no later byte can change it."""

    def __init__(
        self,
        tokenizer: ByteTokenizer,
        skip_special_tokens: bool = False,
        errors: str = "ignore",
    ) -> None:
        self._codec = tokenizer.codec
        self._tokens = tokenizer.token_texts(skip_special_tokens)
        # Each of the three stages holds back the bytes that it cannot yet decide on.
        self._encoded = b""
        self._decomposed = b""
        self._utf8 = codecs.getincrementaldecoder("utf-8")(errors)

    def push(self, token_id: int) -> str:
        """Takes an id, and returns the text that is now final, which may be none."""
        if not BYTE_OFFSET <= token_id < FIRST_ADDED_ID:
            token = self._codec.decode_rows([[token_id]], self._tokens, "strict")[0]
            if not token:
                return ""
            return self.flush() + token

        expand = self._codec.expand
        self._encoded += bytes([token_id - BYTE_OFFSET])
        settled = expand.settled(self._encoded)
        self._decomposed += expand.rewrite(self._encoded[:settled])
        self._encoded = self._encoded[settled:]

        compose = self._codec.compose
        settled = compose.settled(self._decomposed)
        utf8 = compose.rewrite(self._decomposed[:settled])
        self._decomposed = self._decomposed[settled:]
        return self._utf8.decode(utf8)

    def flush(self) -> str:
        """Returns all the text that was held back."""
        decomposed = self._decomposed + self._codec.expand.rewrite(self._encoded)
        self._encoded = b""
        self._decomposed = b""
        return self._utf8.decode(self._codec.compose.rewrite(decomposed), final=True)
