"""Decodes text as people save it: with byte-order marks, as UTF-16, and with any line ending."""

import codecs
import io
import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, binary_format, display_name, open_binary, read_bytes, refusal

MAX_LINE_CHARACTERS = 1 << 30  # the ids of a 100 MB line take 400 million
# Is called with the error of a bad record, which is then skipped.
OnError = Callable[[MyT5Error], None]

_BLOCK_BYTES = 1 << 18
_HEAD_BYTES = 4096
_CONTROLS = re.compile("[\0-\x08\x0e-\x1f\udfff]")

# Undecodable bytes become a lone surrogate, which no valid text holds. So decoding can continue,
# and the error can name the line.
_UNDECODABLE = "\udfff"
_MARK_UNDECODABLE = "myt5-mark"
codecs.register_error(_MARK_UNDECODABLE, lambda error: (_UNDECODABLE, error.end))


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Yields a file's lines without their endings, blank ones included."""
    return (line for _, line in numbered_lines(path, encoding))


def numbered_lines(
    path: PathLike, encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[tuple[int, str]]:
    """Yields a file's lines without their endings, numbered from 1, blank ones included."""
    with open_binary(path) as stream:
        yield from stream_lines(stream, display_name(path), encoding, on_error)


def stream_lines(
    stream: io.BufferedReader, name: str, encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[tuple[int, str]]:
    """Yields the numbered lines of an open stream. `name` is for messages."""
    encoding = _encoding_of(stream, name, encoding)
    text = io.TextIOWrapper(stream, encoding, _MARK_UNDECODABLE)
    number = 0
    try:
        while line := text.readline(MAX_LINE_CHARACTERS):
            number += 1
            if len(line) == MAX_LINE_CHARACTERS:
                raise _too_long(name, number)
            if _UNDECODABLE in line:
                report(_undecodable(name, number, encoding), on_error)
            else:
                yield number, line.removesuffix("\n")
    except UnicodeError:  # UTF-16 or UTF-32 was declared, and the file has no byte-order mark
        raise _undecodable(name, number + 1, encoding) from None


def lines_as_typed(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    """Yields a file's lines with their own endings, to be written as UTF-8.

    Unless the file was UTF-8 without one, the first has a byte-order mark, without which Excel misreads UTF-8.
    """
    with open_binary(path) as stream:
        encoding = _encoding_of(stream, display_name(path), encoding)
        lines = io.TextIOWrapper(stream, encoding, "replace", newline="")
        yield ("" if codecs.lookup(encoding).name == "utf-8" else "\ufeff") + lines.readline()
        yield from lines


class LineBlock(NamedTuple):
    """Consecutive lines of a file."""

    name: str
    first_number: int
    text: str
    """Whole lines, each ended by a line feed."""


def line_blocks(path: PathLike, encoding: str | None = None) -> Iterator[LineBlock]:
    """Yields a file's lines many at a time, for speed. A pipe's come as soon as they are whole."""
    name = display_name(path)
    with open_binary(path) as stream:
        encoding = _encoding_of(stream, name, encoding)
        characters = codecs.getincrementaldecoder(encoding)(_MARK_UNDECODABLE)
        decoder = io.IncrementalNewlineDecoder(characters, translate=True)
        number = 1
        open_line: list[str] = []  # the pieces of the line whose end has not come yet
        open_length = 0
        ended = False
        while not ended:
            data = stream.read1(_BLOCK_BYTES)
            ended = not data
            try:
                text = decoder.decode(data, ended)
            except UnicodeError:
                raise _undecodable(name, number, encoding) from None
            if ended and (text or open_length) and not text.endswith("\n"):
                text += "\n"
            open_length += text.find("\n") + 1 or len(text)
            if open_length >= MAX_LINE_CHARACTERS:
                raise _too_long(name, number)

            # The lines before an undecodable one are still handed out.
            fault = text.find(_UNDECODABLE)
            valid_length = len(text) if fault < 0 else fault
            cut = text.rfind("\n", 0, valid_length) + 1
            if cut:
                block = LineBlock(name, number, "".join([*open_line, text[:cut]]))
                open_line = []
                open_length = len(text) - cut
                number += text.count("\n", 0, cut)
                yield block
            if fault >= 0:
                raise _undecodable(name, number, encoding)
            open_line.append(text[cut:])


def sample_lines(path: PathLike, encoding: str | None = None, size: int = 1 << 16) -> list[str]:
    """Returns a file's first lines, for telling its format. Only the very first may be cut short."""
    with open_binary(path) as stream:
        head = stream.read(size)
    try:
        text = head.decode(detect_encoding(head[:_HEAD_BYTES], encoding), "replace")
    except UnicodeError:
        raise _undecodable(display_name(path), 1, str(encoding)) from None
    lines = re.split("\r\n|\r|\n", text)
    may_be_cut = len(head) == size
    if len(lines) > 1 and (may_be_cut or not lines[-1]):
        lines.pop()
    return lines


def read_text(path: PathLike, limit_bytes: int) -> str:
    """Reads a whole file of UTF-8, UTF-16 or UTF-32."""
    data = read_utf8(path, limit_bytes)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        place = f"{display_name(path)}, line {line}"
        raise MyT5Error(f"{place}: not valid UTF-8; save the file as UTF-8") from None


def read_document(path: PathLike, encoding: str | None = None) -> str:
    """Reads a whole file or pipe as one text, with its line ends as they are."""
    name = display_name(path)
    with open_binary(path) as stream:
        encoding = _encoding_of(stream, name, encoding)
        decoded = io.TextIOWrapper(stream, encoding, _MARK_UNDECODABLE, newline="")
        # `read` sets aside memory for all that it is asked for.
        blocks = iter(lambda: decoded.read(_BLOCK_BYTES), "")
        try:
            text = "".join(islice(blocks, MAX_LINE_CHARACTERS // _BLOCK_BYTES + 1))
        except UnicodeError:
            raise _undecodable(name, 1, encoding) from None
    if len(text) >= MAX_LINE_CHARACTERS:
        raise MyT5Error(f"{name} is longer than {MAX_LINE_CHARACTERS:,} characters")
    if _UNDECODABLE in text:
        line_ends = re.findall("\r\n|\r|\n", text[: text.index(_UNDECODABLE)])
        raise _undecodable(name, len(line_ends) + 1, encoding)
    return text


def read_utf8(path: PathLike, limit_bytes: int) -> bytearray:
    """Reads a whole file as UTF-8 bytes without a byte-order mark, and does not check them."""
    data = read_bytes(path, limit_bytes)
    encoding = detect_encoding(bytes(data[:_HEAD_BYTES]))
    if encoding == "utf-8":
        return data
    return bytearray(data.decode(encoding, _MARK_UNDECODABLE).encode("utf-8", "surrogatepass"))


def detect_encoding(head: bytes, declared: str | None = None) -> str:
    """Tells the encoding of a file from its first bytes.

    A byte-order mark wins, then the declared encoding. Code pages are never guessed.
    """
    if (marked := json.detect_encoding(head)) in ("utf-8-sig", "utf-16", "utf-32"):
        return marked
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise MyT5Error(f"unknown text encoding {declared!r}") from None
        return declared
    # `json` tells UTF-16 without a mark only if it begins in ASCII, and earlier releases read it in any script.
    if b"\0" in head and not _is_utf8_with_stray_zeros(head):
        for encoding in ("utf-16-le", "utf-16-be"):
            sample = codecs.getincrementaldecoder(encoding)(_MARK_UNDECODABLE).decode(head)
            looks_like_text = sample.isascii() or " " in sample or "\n" in sample
            if looks_like_text and not _CONTROLS.search(sample):
                return encoding
    return "utf-8"


def _is_utf8_with_stray_zeros(head: bytes) -> bool:
    """UTF-16 has many zero bytes if its script is Latin, and is no valid UTF-8 if it is not."""
    sample = codecs.getincrementaldecoder("utf-8")(_MARK_UNDECODABLE).decode(head)
    has_few_zeros = head.count(0) < len(head) / 10
    return has_few_zeros and not _CONTROLS.search(sample.replace("\0", ""))


def report(error: MyT5Error, on_error: OnError | None) -> None:
    """Raises a bad record's error, unless the caller asked to skip such records."""
    if on_error is None:
        raise error
    on_error(error)


def ignore_error(error: MyT5Error) -> None:
    """Skips a bad record. This is for a first look at a file: the real pass reports the record."""


def _encoding_of(stream: io.BufferedReader, name: str, declared: str | None) -> str:
    head = stream.peek(_HEAD_BYTES)[:_HEAD_BYTES]
    if kind := binary_format(head):
        raise refusal(name, kind)
    return detect_encoding(head, declared)


def _too_long(name: str, number: int) -> MyT5Error:
    return MyT5Error(f"{name}, line {number}: longer than {MAX_LINE_CHARACTERS:,} characters")


def _undecodable(name: str, number: int, encoding: str) -> MyT5Error:
    advice = "name the file's encoding with --encoding"
    return MyT5Error(f"{name}, line {number}: not valid {encoding}; {advice}")
