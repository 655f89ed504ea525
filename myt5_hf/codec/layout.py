"""The fixed numbers of MYTE: token ids, the capital marker and the layout of codes.

A code is a lead byte and one to three continuation bytes. The lead gives its length and its
script group. Leads are the ASCII capitals, which are free because a capital is written as its
lower-case letter and a marker.
"""

from collections.abc import Iterator
from itertools import product

PAD_ID = 0
EOS_ID = 1
UNK_ID = 2
BYTE_OFFSET = 3  # the id of a byte is its value plus this
FIRST_ADDED_ID = 256 + BYTE_OFFSET
EXTRA_IDS = 125
VOCAB_SIZE = FIRST_ADDED_ID + EXTRA_IDS
IGNORED_LABEL = -100

# The ids that mark the masked spans in span corruption.
SENTINEL_IDS = {
    # As in ByT5 and the released MyT5: down from 258, through the bytes FF to F5, which text
    # never holds.
    "bytes": range(FIRST_ADDED_ID - 1, FIRST_ADDED_ID - 12, -1),
    "extra_ids": range(FIRST_ADDED_ID, VOCAB_SIZE),
}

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
# By the length of a code, the lead byte of group 0. The other groups follow it.
FIRST_LEAD_OF_LENGTH = {2: 0x42, 3: 0x4A, 4: 0x52}
CODE_LENGTHS = tuple(FIRST_LEAD_OF_LENGTH)


def capacity(length: int) -> int:
    """How many codes of this length each script group has."""
    return len(CONTINUATION_BYTES) ** (length - 1)


def codes(group: int, length: int) -> Iterator[bytes]:
    """All codes of this script group and length, in rising order."""
    lead = FIRST_LEAD_OF_LENGTH[length] + group
    continuations = [CONTINUATION_BYTES] * (length - 1)
    return map(bytes, product([lead], *continuations))


def group_of_code(code: bytes) -> int | None:
    """The script group of a code, or None if the code is outside the paper's layout."""
    if len(code) not in FIRST_LEAD_OF_LENGTH:
        return None
    group = code[0] - FIRST_LEAD_OF_LENGTH[len(code)]
    if 0 <= group < len(GROUP_NAMES) and all(byte in CONTINUATION_BYTES for byte in code[1:]):
        return group
    return None
