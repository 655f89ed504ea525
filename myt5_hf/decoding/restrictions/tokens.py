"""Turns a rule about characters into the tokens that may come next.

A byte model writes decomposed text, in which each character has fixed bytes. A code stands for some such bytes, so it
is allowed where they are. A set of tokens is an integer here, with bit n set for the id n.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import cached_property, lru_cache
from typing import Protocol

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.codec.rules import unpack_rules
from myt5_hf.decoding.restrictions.rules import TextRule
from myt5_hf.decoding.restrictions.trie import Node

# No character takes more, even as a capital with several accents.
MOST_TOKENS_PER_CHARACTER = 16


class Position(Protocol):
    """How far an output has come."""

    @property
    def allowed(self) -> int:
        """The tokens that may come next."""

    def after(self, token: int) -> Position:
        """The position after an allowed token other than the eos."""


class Restriction:
    """What one input's output may be. `longest` is a number of tokens that none exceeds."""

    def __init__(self, start: Position, longest: int, eos_id: int) -> None:
        self.longest = longest
        self._start = start
        self._eos_id = eos_id
        self._ids: list[int] = []
        self._position: Position | None = start

    def __copy__(self) -> Restriction:
        """The same restriction, to follow another output with."""
        return Restriction(self._start, self.longest, self._eos_id)

    def allowed(self, ids: list[int]) -> int:
        """The tokens that may follow these. A row that is finished or lost, as beams can be, may only end."""
        position = self._position_after(ids)
        return position.allowed if position else 1 << self._eos_id

    def forced(self, ids: list[int], most: int) -> list[int]:
        """The next tokens, for as long as only one is possible. They may end with the eos."""
        tokens: list[int] = []
        position = self._position_after(ids)
        while position and len(tokens) < most and position.allowed.bit_count() == 1:
            tokens.append(position.allowed.bit_length() - 1)
            position = self._step(position, tokens[-1])
        return tokens

    def _position_after(self, ids: list[int]) -> Position | None:
        if ids[: len(self._ids)] != self._ids:  # another beam, or a draft that failed
            self._ids = []
            self._position = self._start
        for token in ids[len(self._ids) :]:
            self._position = self._position and self._step(self._position, token)
            self._ids.append(token)
        return self._position

    def _step(self, position: Position, token: int) -> Position | None:
        if token == self._eos_id or not position.allowed >> token & 1:
            return None
        return position.after(token)


class SubwordPosition:
    """A position among sequences of ids, each of which ends with the eos."""

    def __init__(self, node: Node) -> None:
        self._node = node
        self.allowed = node.bits

    def after(self, token: int) -> SubwordPosition:
        """The sequences that go on with this token."""
        return SubwordPosition(self._node.children[token])


class Spelling:
    """How one inventory writes characters and morphemes."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        self.trie_of = lru_cache(maxsize=1 << 16)(self._trie_of)
        self.code_of = {} if codec.spelled else dict(unpack_rules(codec.maps.merge))
        self.morphemes = Node(sorted(self.code_of))

    def _trie_of(self, characters: str) -> Node:
        return Node(sorted({self._codec.decompose.rewrite(character.encode()) for character in characters}))


@lru_cache(maxsize=2)
def spelling_of(codec: Codec) -> Spelling:
    """It is cached, because building it reads every rule."""
    return Spelling(codec)


class BytePosition:
    """A position between two bytes of decomposed text, and so not within a code.

    `begun` has each character that may be under way: its trie's node so far, and the rule's state after it. `states`
    are those that the bytes so far may have reached.
    """

    def __init__(
        self, rule: TextRule, spelling: Spelling, begun: Iterable[tuple[Node, Hashable]], states: Sequence[Hashable]
    ) -> None:
        self._rule = rule
        self._spelling = spelling
        self._begun = list(begun)
        self._may_end = False
        for state in states:
            self._begun += [(spelling.trie_of(characters), after) for characters, after in rule.steps(state)]
            self._may_end = self._may_end or rule.may_end(state)
        self._bytes = 0
        for node, _ in self._begun:
            self._bytes |= node.bits
        self._following: dict[int, BytePosition] = {}

    @cached_property
    def allowed(self) -> int:
        """The bytes of the next characters, the leads of the codes that fit, and perhaps the eos."""
        leads = sum(1 << lead for lead in {code[0] for code in self._codes})
        return (self._bytes | leads) << BYTE_OFFSET | self._may_end << EOS_ID

    def after(self, token: int) -> Position:
        """The position after a byte of text, or after a code's lead."""
        byte = token - BYTE_OFFSET
        if self._bytes >> byte & 1:
            return self._after_byte(byte)
        return _WithinCode({code[1:]: end for code, end in self._codes.items() if code[0] == byte})

    def _after_byte(self, byte: int) -> BytePosition:
        if byte not in self._following:
            moved = {(node.children[byte], after): None for node, after in self._begun if byte in node.children}
            begun = [(node, after) for node, after in moved if node.children]
            states = list({after: None for node, after in moved if node.is_item})
            self._following[byte] = BytePosition(self._rule, self._spelling, begun, states)
        return self._following[byte]

    @cached_property
    def _codes(self) -> dict[bytes, BytePosition]:
        """Each code whose morpheme may come next, and the position after it."""
        found = {}
        waiting = [(self, self._spelling.morphemes)]
        while waiting:
            position, morphemes = waiting.pop()
            for byte in _members(position._bytes & morphemes.bits):
                longer = morphemes.children[byte]
                after = position._after_byte(byte)
                if longer.is_item:
                    found[self._spelling.code_of[bytes(longer.items[longer.start])]] = after
                waiting.append((after, longer))
        return found


class _WithinCode:
    """`ends` has what is left of each code that fits, and the position after it."""

    def __init__(self, ends: dict[bytes, BytePosition]) -> None:
        self._ends = ends
        self.allowed = sum(1 << byte for byte in {rest[0] for rest in ends}) << BYTE_OFFSET

    def after(self, token: int) -> Position:
        """The position after the code's next byte."""
        ends = {rest[1:]: end for rest, end in self._ends.items() if rest[0] == token - BYTE_OFFSET}
        return ends.get(b"") or _WithinCode(ends)


def byte_restriction(rule: TextRule, codec: Codec) -> Restriction:
    """The restriction of a MyT5 or ByT5 model to a rule's texts."""
    start = BytePosition(rule, spelling_of(codec), (), [rule.start])
    return Restriction(start, rule.longest * MOST_TOKENS_PER_CHARACTER, EOS_ID)


def _members(bits: int) -> Iterator[int]:
    while bits:
        highest = bits.bit_length() - 1
        yield highest
        bits ^= 1 << highest
