"""The fixed numbers of MYTE: ids, the capital marker and the layout of codes."""

from collections.abc import Iterator
from itertools import product

PAD_ID, EOS_ID, UNK_ID = 0, 1, 2
BYTE_OFFSET = 3
FIRST_ADDED_ID = 256 + BYTE_OFFSET
EXTRA_IDS = 125
VOCAB_SIZE = FIRST_ADDED_ID + EXTRA_IDS
IGNORED_LABEL = -100

CAPITAL_MARKER = b"\x41"
ASCII_CAPITALS = range(0x41, 0x5B)
CONTINUATION_BYTES = range(0x80, 0xC0)
GROUP_NAMES = (
    "Latin",
    "Common",
    "Non-Latin alphabetic",
    "Abjads",
    "Abugidas north",
    "Abugidas south",
    "CJK",
    "Other",
)
FIRST_LEAD_OF_LENGTH = {2: 0x42, 3: 0x4A, 4: 0x52}
CODE_LENGTHS = tuple(FIRST_LEAD_OF_LENGTH)


def capacity(length: int) -> int:
    """How many codes of this length each script group has."""
    return len(CONTINUATION_BYTES) ** (length - 1)


def codes(group: int, length: int) -> Iterator[bytes]:
    return map(bytes, product([FIRST_LEAD_OF_LENGTH[length] + group], *[CONTINUATION_BYTES] * (length - 1)))


def group_of_code(code: bytes) -> int | None:
    """None for a code outside the paper's layout."""
    group = code[0] - FIRST_LEAD_OF_LENGTH.get(len(code), 256)
    return group if 0 <= group < len(GROUP_NAMES) and all(b in CONTINUATION_BYTES for b in code[1:]) else None


SENTINEL_IDS = {
    # As in ByT5 and the released MyT5: down from 258, through the bytes FF to F5, which text never holds.
    "bytes": range(FIRST_ADDED_ID - 1, FIRST_ADDED_ID - 12, -1),
    "extra_ids": range(FIRST_ADDED_ID, VOCAB_SIZE),
}
