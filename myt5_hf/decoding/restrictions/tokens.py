"""Turns a rule about characters into the tokens that may come next.

A byte model writes decomposed text, in which each character has fixed bytes. A code stands for some such bytes, so it
is allowed where they are. A set of tokens is an integer here, with bit n set for the id n.
"""

from __future__ import annotations

from collections.abc import Collection, Hashable, Iterable
from functools import cached_property, lru_cache
from typing import Protocol

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.codec.rules import unpack_rules
from myt5_hf.decoding.restrictions.rules import TextRule
from myt5_hf.decoding.restrictions.trie import Node

# No character takes more, even as a capital with several accents.
MOST_TOKENS_PER_CHARACTER = 16

# A morpheme and its code.
_Rule = tuple[bytes, bytes]
# Characters that may be under way, as their node in a trie so far, and the rule's state after any of them.
_Begun = tuple[Node, Hashable]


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
        self.overlap = lru_cache(maxsize=1 << 18)(self._overlap)
        self.rules = [] if codec.spelled else sorted(unpack_rules(codec.maps.merge))
        self.morphemes = Node([morpheme for morpheme, _ in self.rules])

    def _trie_of(self, characters: str) -> Node:
        return Node(sorted({self._codec.decompose.rewrite(character.encode()) for character in characters}))

    def _overlap(self, characters: Node, morphemes: Node) -> tuple[list[_Rule], list[Node]]:
        """Follows both to a character's end. Gives the morphemes that end on the way, and the nodes of longer ones."""
        ended: list[_Rule] = []
        longer: list[Node] = []
        waiting = [(characters, morphemes)]
        while waiting:
            characters, morphemes = waiting.pop()
            for byte in characters.children.keys() & morphemes.children.keys():
                character, morpheme = characters.children[byte], morphemes.children[byte]
                waiting.append((character, morpheme))
                if morpheme.is_item:
                    ended.append(self.rules[morpheme.start])
                if character.is_item and morpheme.bits:
                    longer.append(morpheme)
        return ended, longer


@lru_cache(maxsize=2)
def spelling_of(codec: Codec) -> Spelling:
    """It is cached, because building it reads every rule."""
    return Spelling(codec)


class _Positions:
    """The positions within one rule."""

    def __init__(self, rule: TextRule, spelling: Spelling) -> None:
        self.rule = rule
        self.spelling = spelling
        self._starting: dict[Hashable, list[_Begun]] = {}

    def starting(self, state: Hashable) -> list[_Begun]:
        """The characters that may come in this state."""
        if state not in self._starting:
            steps = self.rule.steps(state)
            self._starting[state] = [(self.spelling.trie_of(characters), after) for characters, after in steps]
        return self._starting[state]


class BytePosition:
    """A position between two bytes of decomposed text, and so not within a code.

    It may be within any of the characters that are `begun`, or just after one that has led to any of the `states`.
    """

    def __init__(self, positions: _Positions, begun: Iterable[_Begun], states: Collection[Hashable]) -> None:
        self._positions = positions
        self._begun = set(begun).union(*map(positions.starting, states))
        self._states = states
        self._bytes = 0
        for node, _ in self._begun:
            self._bytes |= node.bits
        self._following: dict[int, Position] = {}

    @cached_property
    def allowed(self) -> int:
        """The bytes of the next characters, the leads of the codes that fit, and perhaps the eos."""
        leads = sum(1 << lead for lead in {code[0] for _, code in self._fitting})
        return (self._bytes | leads) << BYTE_OFFSET | any(map(self._positions.rule.may_end, self._states)) << EOS_ID

    def after(self, token: int) -> Position:
        """The position after a byte of text, or after a code's lead."""
        byte = token - BYTE_OFFSET
        if byte not in self._following:  # beams come this way again at every step
            if self._bytes >> byte & 1:
                self._following[byte] = self.after_text([byte])
            else:
                rests = {code[1:]: morpheme for morpheme, code in self._fitting if code[0] == byte}
                self._following[byte] = _WithinCode(self, rests)
        return self._following[byte]

    def after_text(self, text: Iterable[int]) -> BytePosition:
        """The position after these bytes, which are no code."""
        position = self
        for byte in text:
            moved = [(node.children[byte], after) for node, after in position._begun if node.bits >> byte & 1]
            begun = [(node, after) for node, after in moved if node.bits]
            position = BytePosition(self._positions, begun, {after for node, after in moved if node.is_item})
        return position

    @cached_property
    def _fitting(self) -> list[_Rule]:
        """Each morpheme that may come next, with its code."""
        overlap, starting = self._positions.spelling.overlap, self._positions.starting
        found = []
        seen = set()
        waiting: list[tuple[Iterable[_Begun], Node]] = [(self._begun, self._positions.spelling.morphemes)]
        while waiting:
            begun, morphemes = waiting.pop()
            for characters, after in begun:
                if characters.bits & morphemes.bits:
                    ended, longer = overlap(characters, morphemes)
                    found += ended
                    for node in longer:
                        if (after, node) not in seen:
                            seen.add((after, node))
                            waiting.append((starting(after), node))
        return found


class _WithinCode:
    """`rests` has what is left of each code that fits at the `start`, and its morpheme."""

    def __init__(self, start: BytePosition, rests: dict[bytes, bytes]) -> None:
        self._start = start
        self._rests = rests
        self._following: dict[int, Position] = {}
        self.allowed = sum(1 << byte for byte in {rest[0] for rest in rests}) << BYTE_OFFSET

    def after(self, token: int) -> Position:
        """The position after the code's next byte."""
        if token not in self._following:
            rests = {rest[1:]: morpheme for rest, morpheme in self._rests.items() if rest[0] == token - BYTE_OFFSET}
            is_whole = b"" in rests
            self._following[token] = self._start.after_text(rests[b""]) if is_whole else _WithinCode(self._start, rests)
        return self._following[token]


def byte_restriction(rule: TextRule, codec: Codec) -> Restriction:
    """The restriction of a MyT5 or ByT5 model to a rule's texts."""
    start = BytePosition(_Positions(rule, spelling_of(codec)), (), [rule.start])
    return Restriction(start, rule.longest * MOST_TOKENS_PER_CHARACTER, EOS_ID)
