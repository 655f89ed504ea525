"""Turns a rule about characters into the tokens that may come next.

A byte model writes decomposed text, in which each character has fixed bytes. A code stands for some such bytes, so it
is allowed where they are. A set of tokens is an integer here, with bit n set for the id n.
"""

from __future__ import annotations

from collections.abc import Callable, Collection, Hashable, Iterable
from functools import lru_cache, partial, reduce
from typing import Protocol, cast

from myt5_hf.codec.backend import core
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.codec.rules import unpack_rules
from myt5_hf.decoding.restrictions.rules import TextRule
from myt5_hf.decoding.restrictions.trie import ByteTrie, Node

# No character takes more, even as a capital with several accents.
MOST_TOKENS_PER_CHARACTER = 16
_REMEMBERED_STATES = 128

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
    """What one input's output may be. `longest` is a number of tokens that none exceeds.

    It forgets the positions that its outputs have passed, even the first: so many objects would keep the garbage
    collector busy.
    """

    def __init__(self, make_start: Callable[[], Position], longest: int, eos_id: int) -> None:
        self.longest = longest
        self._make_start = make_start
        self._eos_id = eos_id
        # By their ids, the positions of the last two lengths that were asked for. Beams have several of each.
        self._latest: dict[tuple[int, ...], Position | None] = {}
        self._earlier: dict[tuple[int, ...], Position | None] = {}

    def __copy__(self) -> Restriction:
        """The same restriction, to follow another output with."""
        return Restriction(self._make_start, self.longest, self._eos_id)

    def allowed(self, ids: list[int], draft: Iterable[int] = ()) -> int:
        """The tokens that may follow the ids and a draft. A finished or lost row, as beams can be, may only end."""
        position = reduce(self._step, draft, self._position_after(ids))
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
        key = tuple(ids)
        if key not in self._latest:
            if len(key) != len(next(iter(self._latest), ())):
                self._earlier, self._latest = self._latest, {}
            known = key[: len(next(iter(self._earlier), ()))]
            if known in self._earlier:
                self._latest[key] = reduce(self._step, key[len(known) :], self._earlier[known])
            else:
                self._latest[key] = reduce(self._step, key, cast("Position | None", self._make_start()))
        return self._latest[key]

    def _step(self, position: Position | None, token: int) -> Position | None:
        if position is None or token == self._eos_id or not position.allowed >> token & 1:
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
    """How one inventory writes characters and morphemes. A morpheme is known by its index in `morphemes`."""

    def __init__(self, codec: Codec) -> None:
        self._codec = codec
        code_of = {} if codec.spelled else dict(unpack_rules(codec.maps.merge))
        self.morphemes = tuple(sorted(code_of))
        self.codes = tuple(code_of[morpheme] for morpheme in self.morphemes)
        del code_of
        self._trie = ByteTrie(self.morphemes)
        self.trie_of = lru_cache(maxsize=1 << 16)(self._trie_of)

    def _trie_of(self, characters: str) -> Node:
        return Node(sorted({self._codec.decompose.rewrite(character.encode()) for character in characters}))

    def fitting(self, begun: Iterable[_Begun], starting: Callable[[Hashable], Iterable[_Begun]]) -> tuple[int, ...]:
        """The morphemes that may come next. `starting` gives the characters that may come in a state."""
        return core.fitting_items(self._trie.labels, self._trie.first_child, self._trie.item, begun, starting)


@lru_cache(maxsize=2)
def spelling_of(codec: Codec) -> Spelling:
    """It is cached, because building it reads every rule."""
    return Spelling(codec)


class _Text:
    """A rule in the bytes of one inventory. `starting` gives the characters that may come in a state."""

    def __init__(self, rule: TextRule, spelling: Spelling) -> None:
        @lru_cache(maxsize=_REMEMBERED_STATES)
        def starting(state: Hashable) -> list[_Begun]:
            return [(spelling.trie_of(characters), after) for characters, after in rule.steps(state)]

        self.rule = rule
        self.spelling = spelling
        self.starting = starting

    def start(self) -> BytePosition:
        """The position before the first byte."""
        return BytePosition(self, self.starting(self.rule.start), self.rule.may_end(self.rule.start))

    def after(self, begun: Collection[_Begun], text: bytes) -> BytePosition:
        """The position after some bytes that are no code."""
        for byte in text:
            states = set()
            following = set()
            for node, state in begun:
                if child := node.children.get(byte):
                    if child.bits:
                        following.add((child, state))
                    if child.is_item:
                        states.add(state)
            begun = following.union(*map(self.starting, states))
        return BytePosition(self, begun, any(map(self.rule.may_end, states)))


class BytePosition:
    """A position between two bytes of decomposed text, and so not within a code. Any of the `begun` may go on."""

    def __init__(self, text: _Text, begun: Collection[_Begun], may_end: bool) -> None:
        self._text = text
        self._begun = begun
        self._following: dict[int, Position] = {}
        self._bytes = 0
        for node, _ in begun:
            self._bytes |= node.bits
        self._fitting = text.spelling.fitting(begun, text.starting)
        leads = sum(1 << lead for lead in {text.spelling.codes[index][0] for index in self._fitting})
        self.allowed = (self._bytes | leads) << BYTE_OFFSET | may_end << EOS_ID

    def after(self, token: int) -> Position:
        """The position after a byte of text, or after a code's lead."""
        byte = token - BYTE_OFFSET
        if byte not in self._following:  # a forced token is reached twice: as a draft, and when it is written
            if self._bytes >> byte & 1:
                self._following[byte] = self._text.after(self._begun, bytes([byte]))
            else:
                codes, morphemes = self._text.spelling.codes, self._text.spelling.morphemes
                rests = {codes[index][1:]: morphemes[index] for index in self._fitting if codes[index][0] == byte}
                self._following[byte] = _WithinCode(partial(self._text.after, self._begun), rests)
        return self._following[byte]


class _WithinCode:
    """`rests` has what is left of each code that fits, and its morpheme."""

    def __init__(self, after_morpheme: Callable[[bytes], Position], rests: dict[bytes, bytes]) -> None:
        self._after_morpheme = after_morpheme
        self._rests = rests
        self._following: dict[int, Position] = {}
        self.allowed = sum(1 << byte for byte in {rest[0] for rest in rests}) << BYTE_OFFSET

    def after(self, token: int) -> Position:
        """The position after the code's next byte."""
        if token not in self._following:
            rests = {rest[1:]: morpheme for rest, morpheme in self._rests.items() if rest[0] == token - BYTE_OFFSET}
            if b"" in rests:
                self._following[token] = self._after_morpheme(rests[b""])
            else:
                self._following[token] = _WithinCode(self._after_morpheme, rests)
        return self._following[token]


def byte_restriction(rule: TextRule, codec: Codec) -> Restriction:
    """The restriction of a MyT5 or ByT5 model to a rule's texts."""
    return Restriction(_Text(rule, spelling_of(codec)).start, rule.longest * MOST_TOKENS_PER_CHARACTER, EOS_ID)
