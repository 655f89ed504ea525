"""Text to MYTE bytes and back, with one inventory."""

import codecs
import lzma
import os
import warnings
import zlib
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any, NoReturn

from myt5_hf.codec.backend import core
from myt5_hf.codec.byte_maps import ADDITIONS_KEY, ADDITIONS_SUFFIX, FILE_NAME, ByteMaps, parse_document
from myt5_hf.codec.layout import BYTE_OFFSET, FIRST_ADDED_ID
from myt5_hf.codec.rules import invert_decomposition, unpack_rules
from myt5_hf.codec.spans import Span, character_kinds
from myt5_hf.errors import MissingFileError, MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import adapter_base, locate_file
from myt5_hf.resources import resource_path

if TYPE_CHECKING:
    from numpy.typing import NDArray

BUNDLED_NAME, WIDE_NAME = "myte-204-v1", "myte-wide-v1"
SHIPPED_NAMES = (BUNDLED_NAME, WIDE_NAME)
ERROR_MODES = ("ignore", "replace", "strict")
# Less text than this is encoded sooner than a thread is started.
_CHARACTERS_PER_THREAD = 100_000


class Codec:
    """Immutable, so threads and copies of a tokenizer share it."""

    def __init__(self, maps: ByteMaps, source: str = "byte maps", known_good: bool = False) -> None:
        self.maps, self._source = maps, source
        self.decompose = _rewriter(maps.decompose, False, f"{source}: decompose_map")
        self.merge = _rewriter(b"" if maps.spelled else maps.merge, False, f"{source}: merge_map")
        self._other_form: Codec | None = None
        if not known_good:
            _ = self.expand  # building it finds two morphemes with one code

    @property
    def spelled(self) -> bool:
        """Whether encoding leaves out the merge step. Decoding reads codes either way."""
        return self.maps.spelled

    def with_spelled(self, spelled: bool) -> "Codec":
        """The codec of the same inventory that writes spelled text, or the one that writes codes."""
        if spelled == self.spelled:
            return self
        if self._other_form is None:
            other = Codec(replace(self.maps, spelled=spelled), self._source, known_good=True)
            other._other_form = self
            self._other_form = other
        return self._other_form

    @cached_property
    def expand(self) -> core.Rewriter:
        if self._other_form is not None and "expand" in vars(self._other_form):
            return self._other_form.expand
        return _rewriter(self.maps.merge, True, f"{self._source}: merge_map")

    @cached_property
    def compose(self) -> core.Rewriter:
        table, freed = invert_decomposition(self.maps.decompose)
        return core.Rewriter(table, invalid=freed)

    def encode(self, text: str) -> bytes:
        return bytes(self.encode_joined((text,))[0])

    def encode_joined(self, texts: tuple[str, ...]) -> tuple[bytearray, bytearray]:
        try:
            return core.encode_texts(self.decompose, self.merge, texts)
        except (TypeError, UnicodeError):
            _raise_for_bad_text(texts)

    def encode_ids(self, texts: Iterable[str], suffix: tuple[int, ...] = ()) -> list[list[int]]:
        return core.id_lists(*self.encode_joined(tuple(texts)), suffix)

    def encode_packed(
        self, texts: Iterable[str], num_threads: int | None = None
    ) -> tuple["NDArray[Any]", "NDArray[Any]"]:
        """uint8 bytes and int64 offsets: text `i` is `data[offsets[i]:offsets[i + 1]]`."""
        import numpy as np

        if isinstance(texts, str):
            raise MyT5Error("encode_packed takes a list of texts, not one string")
        if num_threads is not None and num_threads < 1:
            raise MyT5Error(f"num_threads must be at least 1, not {num_threads}")
        batch = tuple(texts)
        parts = self._encode_parts(batch, num_threads)
        if len(parts) == 1:
            return np.frombuffer(parts[0][0], np.uint8), np.frombuffer(parts[0][1], np.int64)
        starts = np.cumsum([0, *(len(data) for data, _ in parts)])
        ends = (
            np.frombuffer(offsets, np.int64)[1:] + start for (_, offsets), start in zip(parts, starts, strict=False)
        )
        return np.concatenate([np.frombuffer(data, np.uint8) for data, _ in parts]), np.concatenate([starts[:1], *ends])

    def _encode_parts(self, texts: tuple[str, ...], num_threads: int | None) -> list[tuple[bytearray, bytearray]]:
        stride = len(texts) // 64 + 1
        characters = stride * sum(len(text) for text in texts[::stride] if isinstance(text, str))
        shares = min(characters // _CHARACTERS_PER_THREAD, len(texts))
        threads = min(shares, num_threads or available_cores()) if shares > 1 else 1
        if threads < 2:
            return [self.encode_joined(texts)]
        from concurrent.futures import ThreadPoolExecutor

        # More parts than threads evens out the load. The pool is not kept, as it would not survive a fork.
        size = -(-len(texts) // min(shares, 8 * threads))
        batches = (texts[start : start + size] for start in range(0, len(texts), size))
        try:
            with ThreadPoolExecutor(threads) as pool:
                return list(pool.map(self.encode_joined, batches))
        except MyT5Error:
            _raise_for_bad_text(texts)

    def trace(
        self, texts: Iterable[str], origins: Iterable[int], divided: bool = False
    ) -> tuple[list[list[int]], list[list[Span]]]:
        """Each text's ids, and their spans of characters counted from the text's origin, which is -1 or more."""
        batch, kinds = tuple(texts), character_kinds() if divided else b""
        try:
            return core.trace_texts(self.decompose, self.merge, batch, tuple(origins), kinds)
        except (TypeError, UnicodeError):
            _raise_for_bad_text(batch)

    def encode_with_spans(self, text: str) -> tuple[bytes, "NDArray[Any]"]:
        """The MYTE bytes, and for each the start and end of its characters in `text`."""
        import numpy as np

        try:
            utf8 = text.encode()
        except UnicodeError:
            _raise_for_bad_text((text,))
        decomposed, to_utf8 = self.decompose.trace(utf8)
        encoded, to_decomposed = self.merge.trace(decomposed)
        inner, outer = (np.frombuffer(spans, np.int64).reshape(-1, 2) for spans in (to_utf8, to_decomposed))
        characters_so_far = np.cumsum(np.frombuffer(utf8, np.uint8) & 0xC0 != 0x80)
        starts, ends = inner[outer[:, 0], 0], inner[outer[:, 1] - 1, 1]
        return encoded, np.stack([characters_so_far[starts] - 1, characters_so_far[ends - 1]], axis=1)

    def decode(self, data: bytes, errors: str = "strict") -> str:
        return self.compose.rewrite(self.expand.rewrite(data)).decode("utf-8", errors)

    def decode_rows(self, rows: Iterable[Any], tokens: tuple[bytes | None, ...], errors: str) -> list[str]:
        """Rows are lists or int64 arrays of ids; `tokens[id]` is the text of each id that is not a byte."""
        if errors not in ERROR_MODES:
            raise MyT5Error(f"errors must be one of {', '.join(ERROR_MODES)}, not {errors!r}")
        try:
            return core.decode_rows(self.expand, self.compose, tuple(rows), tokens, errors)
        except IndexError as error:
            raise MyT5Error(f"cannot decode the id {error}: ids run from 0 to {len(tokens) - 1}") from None
        except UnicodeDecodeError as error:
            reason = "an incomplete or unassigned code, or malformed UTF-8"
            raise UnicodeDecodeError("MYTE", error.object, error.start, error.end, reason) from None

    def __reduce__(self) -> tuple[Any, ...]:
        for name, load in ((BUNDLED_NAME, load_codec), (WIDE_NAME, wide_codec)):
            if self.maps.metadata.get("name") == name and self.maps.fingerprint == load().maps.fingerprint:
                return (Codec.with_spelled, (load(), True)) if self.spelled else (load, ())
        return _from_tables, (self.maps.decompose, self.maps.merge, self.maps.others, self.spelled)

    def __deepcopy__(self, memo: dict[int, Any]) -> "Codec":
        return self


def load_codec(source: PathLike | None = None) -> Codec:
    """`source` is a file, a checkpoint folder, a Hub name, `myte-wide-v1`, `utf8` for no rules, or None for the
    bundled inventory."""
    if source == WIDE_NAME and not os.path.exists(source):
        return wide_codec()
    if source is None or (source in ("bundled", BUNDLED_NAME, "utf8") and not os.path.exists(source)):
        return utf8_codec() if source == "utf8" else _bundled()
    try:
        path = locate_file(source, FILE_NAME)
    except MissingFileError:
        if not (base := adapter_base(source)):
            raise
        path = locate_file(base[0], FILE_NAME, **base[1])
    return Codec(ByteMaps.read(path), os.fspath(path))


def with_codes(codec: Codec, source: PathLike | None) -> Codec:
    """The codec that writes codes, for work that makes a new model or inventory. Warns if `source` was spelled."""
    if codec.spelled:
        warnings.warn(
            f"{source} is spelled, but what is made from it here goes back to codes; `myt5 finetune --spelled` makes "
            "a spelled model again",
            stacklevel=2,
        )
    return codec.with_spelled(False)


def available_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def utf8_codec() -> Codec:
    """No rules at all. Unlike the name `utf8`, no folder can stand in for it."""
    return Codec(ByteMaps(b"", b""))


@cache
def _bundled() -> Codec:
    # Our own file needs none of the input layer's guards, and inflates sooner in one piece. gzip ends with its size.
    packed = resource_path(f"tokenizer_files/{FILE_NAME}.gz").read_bytes()
    data = zlib.decompress(packed, zlib.MAX_WBITS | 16, int.from_bytes(packed[-4:], "little"))
    return Codec(ByteMaps(*parse_document(data, BUNDLED_NAME)), BUNDLED_NAME, known_good=True)


@cache
def wide_codec() -> Codec:
    """The package holds only what it adds to the bundled inventory."""
    packed = resource_path(f"tokenizer_files/{WIDE_NAME}{ADDITIONS_SUFFIX}").read_bytes()
    base, (_, additions, others) = _bundled().maps, parse_document(lzma.decompress(packed), WIDE_NAME)
    del others[ADDITIONS_KEY]
    return Codec(ByteMaps(base.decompose, base.merge + additions, others), WIDE_NAME, known_good=True)


def _from_tables(decompose: bytes, merge: bytes, others: dict[str, Any], spelled: bool = False) -> Codec:
    return Codec(ByteMaps(decompose, merge, others, spelled), known_good=True)


def _rewriter(table: bytes, reverse: bool, where: str) -> core.Rewriter:
    try:
        return core.Rewriter(table, reverse)
    except OverflowError:
        raise MyT5Error(f"{where} is too large: its keys need more than 64 million trie slots") from None
    except KeyError as error:
        shared = error.args[0]
        if not reverse:
            raise MyT5Error(f"{where} has two rules for the key '{shared.hex(' ')}'") from None
        first, second, *_ = (key.hex(" ") for key, value in unpack_rules(table) if value == shared)
        raise MyT5Error(
            f"{where} gives two morphemes, '{first}' and '{second}', the code '{shared.hex(' ')}'"
        ) from None


def _raise_for_bad_text(texts: Sequence[Any]) -> NoReturn:
    for index, text in enumerate(texts):
        if not isinstance(text, str):
            raise MyT5Error(f"text {index} must be a string, not {type(text).__name__}") from None
        try:
            text.encode()
        except UnicodeEncodeError as error:
            around = text[max(error.start - 20, 0) : error.start + 20]
            raise MyT5Error(
                f"text {index} has the lone surrogate U+{ord(text[error.start]):04X} at position {error.start} "
                f"({around!r}), which UTF-8 cannot encode"
            ) from None
    raise AssertionError("the core refused valid text")


class IncrementalDecoder:
    """Takes ids one at a time, and gives back text once no later byte can change it.

    `tokenizer` needs only a `codec` and `token_texts`.
    """

    def __init__(self, tokenizer: Any, skip_special_tokens: bool = False, errors: str = "ignore") -> None:
        self._codec = tokenizer.codec
        self._tokens = tokenizer.token_texts(skip_special_tokens)
        self._utf8 = codecs.getincrementaldecoder("utf-8")(errors)
        self._encoded = self._decomposed = b""

    def push(self, token_id: int) -> str:
        if not BYTE_OFFSET <= token_id < FIRST_ADDED_ID:
            token = self._codec.decode_rows([[token_id]], self._tokens, "strict")[0]
            return self.flush() + token if token else ""
        expand, compose = self._codec.expand, self._codec.compose
        self._encoded += bytes([token_id - BYTE_OFFSET])
        settled = expand.settled(self._encoded)
        self._decomposed += expand.rewrite(self._encoded[:settled])
        self._encoded = self._encoded[settled:]
        settled = compose.settled(self._decomposed)
        ready, self._decomposed = self._decomposed[:settled], self._decomposed[settled:]
        return self._utf8.decode(compose.rewrite(ready))

    def flush(self) -> str:
        rest = self._codec.compose.rewrite(self._decomposed + self._codec.expand.rewrite(self._encoded))
        self._encoded = self._decomposed = b""
        return self._utf8.decode(rest, final=True)
