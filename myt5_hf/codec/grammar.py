"""Which bytes may come next in valid MYTE, so that generation can be restricted to them.

Valid MYTE is a run of units. A unit is a UTF-8 character, a code of the inventory, or a capital
marker after a lower-case letter. A set of bytes is an integer here, with bit b set for byte b.
"""

from collections.abc import Iterable
from typing import NamedTuple

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import (
    CAPITAL_MARKER,
    CONTINUATION_BYTES,
    FIRST_LEAD_OF_LENGTH,
    GROUP_NAMES,
)
from myt5_hf.codec.rules import invert_decomposition, unpack_rules
from myt5_hf.errors import MyT5Error

LONGEST_UNIT = 4
_UTF8_LEADS = {1: range(0x80), 2: range(0xC2, 0xE0), 3: range(0xE0, 0xF0), 4: range(0xF0, 0xF5)}
# Second bytes that keep out overlong forms, surrogates and what lies past U+10FFFF.
_SECOND_BYTES = {
    0xE0: range(0xA0, 0xC0),
    0xED: range(0x80, 0xA0),
    0xF0: range(0x90, 0xC0),
    0xF4: range(0x80, 0x90),
}
_CONTINUATIONS = bytes(CONTINUATION_BYTES)


class State(NamedTuple):
    """All that matters of the bytes so far."""

    pending: bytes
    """The start of an unfinished unit."""
    after_small_letter: bool
    """Whether a capital marker may stand where this unit starts."""


class Grammar:
    """The valid continuations of any output, for one inventory."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        _, freed = invert_decomposition(codec.maps.decompose)
        self._freed = frozenset(freed)
        self._length_of_lead = _unit_lengths(self._freed)
        self._all_continuations = _bits(CONTINUATION_BYTES)

        # The bytes that may follow each start of a code. There are two tables, indexed by
        # `after_small_letter`, as a morpheme that begins with a marker is only in the second.
        anywhere: dict[bytes, int] = {}
        after_letter: dict[bytes, int] = {}
        if not codec.spelled:
            self._index_codes(anywhere, after_letter)
        self._continuations = (anywhere, after_letter)

        # The bytes that may start a unit, indexed in the same way.
        characters = _bits(lead for lead in self._length_of_lead if lead not in self._freed)
        marker = _bits(self._freed.intersection(CAPITAL_MARKER))
        self._leads = (
            characters | anywhere.get(b"", 0),
            characters | marker | after_letter.get(b"", 0),
        )
        # By the room that is left, the leads of the units that fit into it.
        self._fitting = [
            _bits(lead for lead, length in self._length_of_lead.items() if length <= room)
            for room in range(LONGEST_UNIT + 1)
        ]

    def state(self, last_bytes: bytes) -> State:
        """The state after valid MYTE, or the start of it. `last_bytes` holds its last two units."""
        before, unit = _split_last_unit(last_bytes)
        pending = b""
        if unit and not self.is_whole(unit):
            pending = unit
            _, unit = _split_last_unit(before)
        _, letter = _split_last_unit(self._codec.expand.rewrite(unit))
        return State(pending, bool(letter) and self._decodes(letter + CAPITAL_MARKER))

    def is_whole(self, unit: bytes) -> bool:
        """Whether a unit has all the bytes that its lead announces."""
        return len(unit) >= self._length_of_lead.get(unit[0], 1)

    def next_bytes(self, state: State, room: int = LONGEST_UNIT) -> int:
        """The set of bytes that may come next, if there is `room` for that many more."""
        pending = state.pending
        if not pending:
            return self._leads[state.after_small_letter] & self._fitting[max(room, 0)]
        if pending[0] in self._freed:
            return self._continuations[state.after_small_letter].get(pending, 0)
        if len(pending) == 1 and pending[0] in _SECOND_BYTES:
            return _bits(_SECOND_BYTES[pending[0]])
        return self._all_continuations

    def _index_codes(self, anywhere: dict[bytes, int], after_letter: dict[bytes, int]) -> None:
        """Fills both tables. A code whose morpheme is not valid text goes into neither."""
        for morpheme, code in unpack_rules(self._codec.maps.merge):
            if code[0] not in self._freed or self._length_of_lead.get(code[0]) != len(code):
                raise MyT5Error(f"the code '{code.hex(' ')}' is outside MYTE's layout, so output cannot be constrained")
            if self._decodes(morpheme):
                table = anywhere
            elif self._decodes(b"a" + morpheme):
                table = after_letter
            else:
                continue
            prefix = code[:-1]
            table[prefix] = table.get(prefix, 0) | 1 << code[-1]

        for prefix, bits in anywhere.items():
            after_letter[prefix] = after_letter.get(prefix, 0) | bits
        # So far the tables hold the last byte of each code. Add the bytes that lead there.
        for table in (anywhere, after_letter):
            for prefix in list(table):
                for size, byte in enumerate(prefix):
                    table[prefix[:size]] = table.get(prefix[:size], 0) | 1 << byte

    def _decodes(self, decomposed: bytes) -> bool:
        try:
            self._codec.compose.rewrite(decomposed).decode()
        except UnicodeDecodeError:
            return False
        return True


def _unit_lengths(freed: frozenset[int]) -> dict[int, int]:
    """The length of the unit that each lead byte starts. Only a freed byte can lead a code."""
    lengths = {lead: length for length, leads in _UTF8_LEADS.items() for lead in leads}
    for length, first in FIRST_LEAD_OF_LENGTH.items():
        for lead in freed.intersection(range(first, first + len(GROUP_NAMES))):
            lengths[lead] = length
    return lengths


def _bits(values: Iterable[int]) -> int:
    return sum(1 << value for value in values)


def _split_last_unit(data: bytes) -> tuple[bytes, bytes]:
    start = max(len(data.rstrip(_CONTINUATIONS)) - 1, 0)
    return data[:start], data[start:]
