"""Lines of ids, as `myt5 encode` writes them and `myt5 decode` reads them."""

import codecs
import re
from array import array
from collections.abc import Iterable, Iterator

from myt5_hf.codec.backend import core
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EXTRA_IDS
from myt5_hf.errors import MyT5Error
from myt5_hf.files.text import LineBlock

_SEPARATORS = str.maketrans("[],", "   ")
_NUMBERS = re.compile(r"[-0-9\s]*")
# A long line is written in slices, so that it never becomes a list of millions of strings.
_SLICE_BYTES = 1 << 16


def format_line(data: bytes, form: str, names: list[str], eos: str | None = None) -> Iterator[str]:
    """`names[byte]` is that byte's id."""
    for start in range(0, len(data), _SLICE_BYTES):
        part = data[start : start + _SLICE_BYTES]
        yield " " * (start > 0) + (part.hex(" ") if form == "hex" else " ".join([names[byte] for byte in part]))
    yield "\n" if eos is None else f"{' ' * bool(data)}{eos}\n"


def parse_ids(line: str) -> Iterable[int]:
    """Ids between spaces or commas; a JSON list does too."""
    line = line.translate(_SEPARATORS)
    if not _NUMBERS.fullmatch(line):
        raise MyT5Error(f"expected ids, found {line.strip()[:40]!r}; for bytes in hex, pass --format hex")
    return map(int, line.split() if len(line) < _SLICE_BYTES else (word[0] for word in re.finditer(r"\S+", line)))


_TOKENS = (b"", b"", b"<unk>", *[None] * 256, *(b"<extra_id_%d>" % index for index in range(EXTRA_IDS)))
_CHECKED_AT_ONCE = 1 << 20


def encode_block(codec: Codec, block: LineBlock, form: str, eos: bool) -> bytearray:
    return core.id_lines(*codec.encode_joined(tuple(block.text.split("\n")[:-1])), form == "hex", eos)


def decode_block(codec: Codec, block: LineBlock, form: str, errors: str) -> Iterator[bytes]:
    """The core takes runs of plain lines. The others, and any with a fault, go one by one."""
    text, position, shortcut = block.text, 0, block.text.isascii()
    number, counted = block.first_number, 0
    while position < len(text):
        if shortcut:
            data, end = core.decode_lines(codec.expand, codec.compose, text, position, form == "hex")
            if shortcut := (valid := _is_utf8(data)) or errors != "strict":
                yield data if valid else data.decode(errors=errors).encode()
                position = end
        if position < len(text):
            number, counted = number + text.count("\n", counted, position), position
            end = text.index("\n", position)
            yield _decode_line(codec, text[position:end], form, errors, f"{block.name}, line {number}")
            position = end + 1


def _is_utf8(data: bytes) -> bool:
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _CHECKED_AT_ONCE):
            decoder.decode(data[start : start + _CHECKED_AT_ONCE])
    except UnicodeDecodeError:
        return False
    return True


def _decode_line(codec: Codec, line: str, form: str, errors: str, where: str) -> bytes:
    try:
        if form == "hex":
            text = codec.decode(bytes.fromhex(line), errors)
        else:
            text = codec.decode_rows([array("q", parse_ids(line))], _TOKENS, errors)[0]
    except UnicodeDecodeError:
        raise MyT5Error(f"{where}: a cut-off or unassigned code; check --byte-maps, or pass --errors replace") from None
    except (ValueError, OverflowError) as error:
        raise MyT5Error(f"{where}: {error}") from None
    return text.encode() + b"\n"
