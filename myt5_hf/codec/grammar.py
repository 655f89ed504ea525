"""Which bytes may come next in valid MYTE."""

from collections.abc import Iterable
from typing import NamedTuple

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import CAPITAL_MARKER, CONTINUATION_BYTES, FIRST_LEAD_OF_LENGTH, GROUP_NAMES
from myt5_hf.codec.rules import invert_decomposition, unpack_rules
from myt5_hf.errors import MyT5Error

LONGEST_UNIT = 4
# Second bytes that keep out overlong forms, surrogates and what lies past U+10FFFF.
_SECOND_BYTES = {0xE0: range(0xA0, 0xC0), 0xED: range(0x80, 0xA0), 0xF0: range(0x90, 0xC0), 0xF4: range(0x80, 0x90)}
_UTF8_LEADS = {1: range(0x80), 2: range(0xC2, 0xE0), 3: range(0xE0, 0xF0), 4: range(0xF0, 0xF5)}
_CONTINUATIONS = bytes(CONTINUATION_BYTES)


class State(NamedTuple):
    pending: bytes
    """The start of an unfinished unit, which is a code or a UTF-8 character."""
    after_small_letter: bool
    """Whether a capital marker may stand where this unit starts."""


def _bits(values: Iterable[int]) -> int:
    return sum(1 << value for value in values)


class Grammar:
    """Sets of bytes are integers, with bit b for byte b."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        freed = invert_decomposition(codec.maps.decompose)[1]
        self._length_of_lead = {lead: length for length, leads in _UTF8_LEADS.items() for lead in leads}
        for length, first in FIRST_LEAD_OF_LENGTH.items():
            self._length_of_lead |= {lead: length for lead in range(first, first + len(GROUP_NAMES)) if lead in freed}
        self._freed = frozenset(freed)
        # Indexed by `after_small_letter`: the morphemes that begin with a marker are in the second only.
        self._continuations: tuple[dict[bytes, int], dict[bytes, int]] = ({}, {})
        if not codec.spelled:
            self._index_codes()
        plain = _bits(lead for lead in self._length_of_lead if lead not in freed)
        marker = _bits(CAPITAL_MARKER) if CAPITAL_MARKER[0] in freed else 0
        self._leads = (plain | self._continuations[0].get(b"", 0), plain | marker | self._continuations[1].get(b"", 0))
        self._fitting = [
            _bits(lead for lead, length in self._length_of_lead.items() if length <= room)
            for room in range(LONGEST_UNIT + 1)
        ]
        self._all_continuations = _bits(CONTINUATION_BYTES)

    def _decodes(self, decomposed: bytes) -> bool:
        try:
            self._codec.compose.rewrite(decomposed).decode()
        except UnicodeDecodeError:
            return False
        return True

    def _index_codes(self) -> None:
        anywhere, after_letter = self._continuations
        for morpheme, code in unpack_rules(self._codec.maps.merge):
            if code[0] not in self._freed or self._length_of_lead.get(code[0]) != len(code):
                raise MyT5Error(f"the code '{code.hex(' ')}' is outside MYTE's layout, so output cannot be constrained")
            target = anywhere if self._decodes(morpheme) else after_letter if self._decodes(b"a" + morpheme) else {}
            prefix = code[:-1]
            target[prefix] = target.get(prefix, 0) | 1 << code[-1]
        for prefix, bits in anywhere.items():
            after_letter[prefix] = after_letter.get(prefix, 0) | bits
        for continuations in self._continuations:
            for prefix in list(continuations):
                for size in range(len(prefix)):
                    continuations[prefix[:size]] = continuations.get(prefix[:size], 0) | 1 << prefix[size]

    def state(self, last_bytes: bytes) -> State:
        """`last_bytes` ends valid MYTE, or the start of it, and holds its last two units."""
        before, unit = _split_last_unit(last_bytes)
        pending = b""
        if unit and not self.is_whole(unit):
            pending, unit = unit, _split_last_unit(before)[1]
        letter = _split_last_unit(self._codec.expand.rewrite(unit))[1]
        return State(pending, bool(letter) and self._decodes(letter + CAPITAL_MARKER))

    def is_whole(self, unit: bytes) -> bool:
        return len(unit) >= self._length_of_lead.get(unit[0], 1)

    def next_bytes(self, state: State, room: int = LONGEST_UNIT) -> int:
        """`room` is how many more bytes there may be."""
        pending = state.pending
        if not pending:
            return self._leads[state.after_small_letter] & self._fitting[max(room, 0)]
        if pending[0] in self._freed:
            return self._continuations[state.after_small_letter].get(pending, 0)
        restricted = len(pending) == 1 and pending[0] in _SECOND_BYTES
        return _bits(_SECOND_BYTES[pending[0]]) if restricted else self._all_continuations


def _split_last_unit(data: bytes) -> tuple[bytes, bytes]:
    start = max(len(data.rstrip(_CONTINUATIONS)) - 1, 0)
    return data[:start], data[start:]
