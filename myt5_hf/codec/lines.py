"""Lines of ids, or of bytes in hex, as `myt5 encode` writes them and `myt5 decode` reads them."""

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
# A longer line is not split at once, so that it never becomes a list of millions of strings.
_LONG_LINE_CHARACTERS = 1 << 16
_BYTES_CHECKED_AT_ONCE = 1 << 20
# The text of each id. Padding and eos have none.
_SENTINELS = [b"<extra_id_%d>" % index for index in range(EXTRA_IDS)]
_TOKENS = (b"", b"", b"<unk>", *[None] * 256, *_SENTINELS)


def encode_block(codec: Codec, block: LineBlock, form: str, eos: bool) -> bytearray:
    """Encodes each line of a block as a line of the `form` `ids` or `hex`."""
    lines = block.text.split("\n")[:-1]  # a block ends with a line end
    data, offsets = codec.encode_joined(tuple(lines))
    return core.id_lines(data, offsets, form == "hex", eos)


def decode_block(codec: Codec, block: LineBlock, form: str, errors: str) -> Iterator[bytes]:
    """Decodes each line of a block, and yields the text as UTF-8.

    The core takes runs of plain lines. The others, and any with a fault, are decoded one by one.
    """
    text = block.text
    use_core = text.isascii()
    as_hex = form == "hex"
    position = 0
    line_number = block.first_number
    counted_up_to = 0
    while position < len(text):
        if use_core:
            data, end = core.decode_lines(codec.expand, codec.compose, text, position, as_hex)
            if _is_utf8(data):
                yield data
                position = end
            elif errors != "strict":
                yield data.decode(errors=errors).encode()
                position = end
            else:
                use_core = False  # read these lines again, to name the one with the fault
        if position < len(text):
            line_number += text.count("\n", counted_up_to, position)
            counted_up_to = position
            end = text.index("\n", position)
            where = f"{block.name}, line {line_number}"
            yield _decode_line(codec, text[position:end], form, errors, where)
            position = end + 1


def _is_utf8(data: bytes) -> bool:
    """Checks in slices, so that no string of the whole is made."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    try:
        for start in range(0, len(data), _BYTES_CHECKED_AT_ONCE):
            decoder.decode(data[start : start + _BYTES_CHECKED_AT_ONCE])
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
        advice = "check --byte-maps, or pass --errors replace"
        raise MyT5Error(f"{where}: a cut-off or unassigned code; {advice}") from None
    except (ValueError, OverflowError) as error:
        raise MyT5Error(f"{where}: {error}") from None
    return text.encode() + b"\n"


def parse_ids(line: str) -> Iterable[int]:
    """Reads ids that are separated by spaces or commas. A JSON list will do too."""
    line = line.translate(_SEPARATORS)
    if not _NUMBERS.fullmatch(line):
        found = line.strip()[:40]
        raise MyT5Error(f"expected ids, found {found!r}; for bytes in hex, pass --format hex")
    if len(line) < _LONG_LINE_CHARACTERS:
        return map(int, line.split())
    return (int(word[0]) for word in re.finditer(r"\S+", line))
