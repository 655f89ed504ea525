"""Decodes text as people save it: byte-order marks, UTF-16, any line ending."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from typing import NamedTuple

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, binary_format, display_name, open_binary, read_bytes, refusal

MAX_LINE_CHARACTERS = 1 << 30  # the ids of a 100 MB line take 400 million
OnError = Callable[[MyT5Error], None]
_BLOCK_BYTES = 1 << 18

# Undecodable bytes become a lone surrogate, which no valid text holds, so that their line can be named.
_UNDECODABLE = "\udfff"
_MARK = "myt5-mark"
codecs.register_error(_MARK, lambda error: (_UNDECODABLE, error.end))
_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROLS = re.compile("[\0-\x08\x0e-\x1f\udfff]")


def detect_encoding(head: bytes, declared: str | None = None) -> str:
    """A byte-order mark wins, then the declared encoding; code pages are never guessed."""
    for bom, encoding in _BOMS:
        if head.startswith(bom):
            return encoding
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise MyT5Error(f"unknown text encoding {declared!r}") from None
        return declared
    if b"\0" in head:
        for encoding in ("utf-16-le", "utf-16-be"):
            sample = codecs.getincrementaldecoder(encoding)(_MARK).decode(head)
            if not _CONTROLS.search(sample) and (sample.isascii() or " " in sample or "\n" in sample):
                return encoding
    return "utf-8"


def report(error: MyT5Error, on_error: OnError | None) -> None:
    """Raise a bad record's error, unless the caller asked to skip such records."""
    if on_error is None:
        raise error
    on_error(error)


def numbered_lines(
    path: PathLike, encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[tuple[int, str]]:
    """Lines without their endings, numbered from 1, blank ones included."""
    with open_binary(path) as stream:
        yield from stream_lines(stream, display_name(path), encoding, on_error)


def stream_lines(
    stream: io.BufferedReader, name: str, encoding: str | None = None, on_error: OnError | None = None
) -> Iterator[tuple[int, str]]:
    encoding = _encoding_of(stream, name, encoding)
    text = io.TextIOWrapper(stream, encoding, _MARK)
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


class LineBlock(NamedTuple):
    name: str
    first_number: int
    text: str
    """Whole lines, each ended by a line feed."""


def line_blocks(path: PathLike, encoding: str | None = None) -> Iterator[LineBlock]:
    """The lines of `numbered_lines`, many at a time. A pipe's come as soon as they are whole."""
    name, number = display_name(path), 1
    with open_binary(path) as stream:
        encoding = _encoding_of(stream, name, encoding)
        decoder = io.IncrementalNewlineDecoder(codecs.getincrementaldecoder(encoding)(_MARK), translate=True)
        begun: list[str] = []
        length, ended = 0, False
        while not ended:
            ended = not (data := stream.read1(_BLOCK_BYTES))
            try:
                text = decoder.decode(data, ended)
            except UnicodeError:
                raise _undecodable(name, number, encoding) from None
            if ended and (text or length) and not text.endswith("\n"):
                text += "\n"
            fault, first_end = text.find(_UNDECODABLE), text.find("\n")
            if (length := length + (len(text) if first_end < 0 else first_end + 1)) >= MAX_LINE_CHARACTERS:
                raise _too_long(name, number)
            if cut := text.rfind("\n", 0, None if fault < 0 else fault) + 1:
                block = LineBlock(name, number, "".join([*begun, text[:cut]]))
                begun, length, number = [], len(text) - cut, number + text.count("\n", 0, cut)
                yield block
            if fault >= 0:
                raise _undecodable(name, number, encoding)
            begun.append(text[cut:])


def _encoding_of(stream: io.BufferedReader, name: str, declared: str | None) -> str:
    head = stream.peek(4096)[:4096]
    if kind := binary_format(head):
        raise refusal(name, kind)
    return detect_encoding(head, declared)


def _too_long(name: str, number: int) -> MyT5Error:
    return MyT5Error(f"{name}, line {number}: longer than {MAX_LINE_CHARACTERS:,} characters")


def _undecodable(name: str, number: int, encoding: str) -> MyT5Error:
    return MyT5Error(f"{name}, line {number}: not valid {encoding}; name the file's encoding with --encoding")


def sample_lines(path: PathLike, encoding: str | None = None, size: int = 1 << 16) -> list[str]:
    """The file's first lines, for telling its format. Only the very first may be cut short."""
    with open_binary(path) as stream:
        head = stream.read(size)
    try:
        text = head.decode(detect_encoding(head[:4096], encoding), "replace")
    except UnicodeError:
        raise _undecodable(display_name(path), 1, str(encoding)) from None
    lines = re.split("\r\n|\r|\n", text)
    return lines[:-1] if len(lines) > 1 and (len(head) == size or not lines[-1]) else lines


def read_lines(path: PathLike, encoding: str | None = None) -> Iterator[str]:
    return (line for _, line in numbered_lines(path, encoding))


def read_utf8(path: PathLike, limit_bytes: int) -> bytearray:
    """A whole file as UTF-8 without a byte-order mark, not yet checked for validity."""
    data = read_bytes(path, limit_bytes)
    encoding = detect_encoding(bytes(data[:4096]))
    if encoding == "utf-8":
        return data
    return bytearray(data.decode(encoding, _MARK).encode("utf-8", "surrogatepass"))


def read_text(path: PathLike, limit_bytes: int) -> str:
    data = read_utf8(path, limit_bytes)
    try:
        return data.decode()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise MyT5Error(f"{display_name(path)}, line {line}: not valid UTF-8; save the file as UTF-8") from None
