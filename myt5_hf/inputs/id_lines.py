"""Lines of ids, as `myt5 encode` writes them and `myt5 decode` reads them."""

import re
from collections.abc import Iterable, Iterator

from myt5_hf.errors import MyT5Error

FORMATS = ("ids", "hex")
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
