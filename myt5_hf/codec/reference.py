"""The Python reference implementation of the compiled core in `native/`.

It is the core's specification, the oracle of its tests, and the fallback where it was not built.
`Rewriter` is the algorithm. The functions after it apply it to batches, and have the arguments of
their C versions: flat buffers, not objects. `character_kinds` makes a table that both cores take.
"""

import operator
import unicodedata
from array import array
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import cache
from itertools import accumulate, pairwise
from typing import TYPE_CHECKING, Any, NamedTuple, SupportsIndex

from myt5_hf.codec.layout import (
    BYTE_OFFSET,
    CODE_LENGTHS,
    CONTINUATION_BYTES,
    EOS_ID,
    FIRST_ADDED_ID,
    IGNORED_LABEL,
    PAD_ID,
)
from myt5_hf.codec.rules import pack_rules, unpack_rules

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

LONGEST_CODE = max(CODE_LENGTHS)
NEVER_IN_UTF8 = b"\xff"

Span = tuple[int, int]
"""The start and the end of a run of characters."""
TokenTexts = tuple[bytes | None, ...]
"""By id, the UTF-8 text of a token: None for a byte, and empty for a token that is skipped."""

LETTER, MARK, SPACE, DIGIT, SYMBOL = range(5)
_KIND_OF_CATEGORY = {"M": MARK, "C": MARK, "N": DIGIT, "P": SYMBOL, "S": SYMBOL}
_FIRST_TWO_PLANES = 0x20000  # nearly all that lies beyond is Han
# The places at which a code's characters can be cut, from the worst to the best.
_IN_CLUSTER, _IN_WORD, _BESIDE_SPACE, _AT_SYMBOL, _BETWEEN_WORDS = range(5)


class _Move(NamedTuple):
    """A way to continue from a position: it writes `cost` bytes and reads up to `end`."""

    cost: int
    end: int


class Rewriter:
    """Scans left to right, replaces the longest matching rule, and copies a byte that starts none.

    `reverse` swaps keys and values. A byte of `invalid` that starts no rule becomes FF, together
    with the continuation bytes after it, so that a broken code is broken UTF-8 and never a letter.
    Raises `KeyError(source)` if two rules have one source.
    """

    def __init__(self, table: bytes, reverse: bool = False, invalid: bytes = b"") -> None:
        self._invalid = invalid
        self._rules: dict[bytes, bytes] = {}
        for rule in unpack_rules(table):
            source, target = rule[::-1] if reverse else rule
            if source in self._rules:
                raise KeyError(source)
            self._rules[source] = target
        self._proper_prefixes: set[bytes] = set()
        for source in self._rules:
            self._proper_prefixes.update(source[:size] for size in range(1, len(source)))

    def rewrite(self, data: bytes) -> bytes:
        """Applies the rules to `data`."""
        rewritten = bytearray()
        for _, _, output in self._steps(bytes(data)):
            rewritten += output
        return bytes(rewritten)

    def _steps(self, data: bytes) -> Iterator[tuple[int, int, bytes]]:
        """Yields the start and the end of what each step reads, and what it writes."""
        start = 0
        while start < len(data):
            end = max(self._match_ends(data, start), default=start + 1)
            source = data[start:end]
            output = self._rules.get(source, source)
            if data[start] in self._invalid and source not in self._rules:
                output = NEVER_IN_UTF8
                limit = min(start + LONGEST_CODE, len(data))
                while end < limit and data[end] in CONTINUATION_BYTES:
                    end += 1
            yield start, end, output
            start = end

    def _match_ends(self, data: bytes, start: int) -> Iterator[int]:
        """Yields the end of each rule that matches at `start`, the shortest first."""
        for end in range(start + 1, len(data) + 1):
            if data[start:end] in self._rules:
                yield end
            if data[start:end] not in self._proper_prefixes:
                return

    def trace(self, data: bytes) -> tuple[bytes, bytes]:
        """Returns the output, and for each of its bytes the span of its input, as two int64."""
        spans = array("q")
        for start, end, output in self._steps(bytes(data)):
            spans.extend((start, end) * len(output))
        return self.rewrite(data), spans.tobytes()

    def settled(self, data: bytes) -> int:
        """How many leading bytes are rewritten in the same way whatever follows."""
        data = bytes(data)
        for start, end, _ in self._steps(data):
            may_grow = end == len(data) and end - start < LONGEST_CODE
            is_open_code = data[start] in self._invalid and may_grow
            if is_open_code or data[start:] in self._proper_prefixes:
                return start
        return len(data)

    def tally(
        self,
        text: bytes,
        line_weights: "NDArray[np.float32]",
        code_lengths: "NDArray[np.uint8]",
        tallies: "NDArray[np.float32] | None" = None,
    ) -> float:
        """Returns the weighted encoded length of the lines of `text`, and adds up rules' savings.

        This is for building inventories. Each rule's value is its index, as a uint32, and
        `code_lengths` is 0 for a rule that has no code. Wherever a rule is used, or would be if it
        had a code, its row of `tallies` is updated. The columns, all weighted, are the bytes that
        it saves with a four-byte code, the largest single saving, and the number of uses.
        """
        total = 0.0
        for line, weight in zip(text.split(b"\n"), line_weights, strict=False):
            matches = [self._matching_rules(line, start) for start in range(len(line))]
            # At each position: copying a byte, then each rule that has a code, the longest last.
            moves = [[_Move(1, start + 1)] for start in range(len(line))]
            for start, found in enumerate(matches):
                for rule, end in found:
                    if code_lengths[rule]:
                        moves[start].append(_Move(int(code_lengths[rule]), end))

            # From each position, the encoded length of the rest of the line.
            rest = [0] * (len(line) + 1)
            for start in reversed(range(len(line))):
                longest = moves[start][-1]
                rest[start] = longest.cost + rest[longest.end]
            total += rest[0] * float(weight)
            if tallies is None:
                continue

            start = 0
            while start < len(line):
                longest = moves[start][-1]
                for rule, end in matches[start]:
                    if end < longest.end:
                        continue
                    # The move that the parse would make without this rule.
                    other = moves[start][-2] if code_lengths[rule] else longest
                    saved = (other.cost + rest[other.end] - LONGEST_CODE - rest[end]) * weight
                    row = tallies[rule]
                    row[0] += saved
                    row[1] = max(row[1], saved)
                    row[2] += weight
                start = longest.end
        return total

    def _matching_rules(self, line: bytes, start: int) -> list[tuple[int, int]]:
        """The index and the end of each rule that matches at `start`."""
        ends = self._match_ends(line, start)
        return [(array("I", self._rules[line[start:end]])[0], end) for end in ends]


# Tables


def scan_rules(json: bytes | bytearray, position: int, most_rules: int) -> tuple[bytes, int, int]:
    """Reads a run of plainly written rules: their table, their count and the position after them.

    This is a shortcut that may stop anywhere, as `byte_maps` reads what it leaves. Here it takes
    no rule at all.
    """
    return b"", 0, position


def sort_table(table: bytes) -> bytes:
    """The same table with its rules in the order of their keys."""
    return pack_rules(sorted(unpack_rules(table), key=operator.itemgetter(0)))


# Encoding


def encode_texts(
    decompose: Rewriter,
    merge: Rewriter,
    texts: tuple[str, ...],
) -> tuple[bytearray, bytearray]:
    """Returns the encodings of all texts end to end, and the int64 offsets between them."""
    encoded = [merge.rewrite(decompose.rewrite(str.encode(text))) for text in texts]
    offsets = array("q", accumulate(map(len, encoded), initial=0))
    return bytearray().join(encoded), bytearray(offsets)


def id_lists(
    data: bytes | bytearray,
    offsets: bytes | bytearray,
    suffix: tuple[int, ...],
) -> list[list[int]]:
    """Turns the result of `encode_texts` into each text's ids, followed by `suffix`."""
    rows = []
    for start, end in pairwise(array("q", offsets)):
        rows.append([byte + BYTE_OFFSET for byte in data[start:end]] + list(suffix))
    return rows


def id_lines(
    data: bytes | bytearray,
    offsets: bytes | bytearray,
    as_hex: bool,
    eos: bool,
) -> bytearray:
    """Turns the result of `encode_texts` into a line for each text: ids, or bytes in hex."""
    names = [f"{byte:02x}" if as_hex else str(byte + BYTE_OFFSET) for byte in range(256)]
    lines = bytearray()
    for start, end in pairwise(array("q", offsets)):
        words = [names[byte] for byte in data[start:end]]
        if eos:
            words.append(str(EOS_ID))
        lines += " ".join(words).encode() + b"\n"
    return lines


def padded_rows(
    data: "NDArray[np.uint8]",
    spans: "NDArray[np.int64]",
    width: int,
    eos: int,
    pad: int,
    pad_left: bool,
) -> tuple[bytearray, bytearray]:
    """Returns ids and attention mask as int64, with a row for each span of `data`.

    A negative `eos` means that none is added.
    """

    def padded(values: list[int], filler: int) -> list[int]:
        gap = [filler] * (width - len(values))
        return gap + values if pad_left else values + gap

    encoded = bytes(data)
    edges = array("q", bytes(spans))
    ids = array("q")
    mask = array("q")
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        row = [byte + BYTE_OFFSET for byte in encoded[start:end]]
        if eos >= 0:
            row.append(eos)
        ids.extend(padded(row, pad))
        mask.extend(padded([1] * len(row), 0))
    return bytearray(ids), bytearray(mask)


# Offsets


def trace_texts(
    decompose: Rewriter,
    merge: Rewriter,
    texts: tuple[str, ...],
    origins: tuple[int, ...],
    kinds: bytes,
) -> tuple[list[list[int]], list[list[Span]]]:
    """Returns each text's ids, and each id's span of characters, counted from the text's origin.

    An origin of -1 marks a first character that is not the user's. With `kinds`, from
    `character_kinds`, a code's characters are divided among its bytes. Without, each has them all.
    """
    id_rows = []
    span_rows = []
    for text, origin in zip(texts, origins, strict=True):
        utf8 = str.encode(text)
        characters_begun = list(accumulate(byte not in CONTINUATION_BYTES for byte in utf8))
        # For each decomposed byte, the characters that it came from.
        sources: list[Span] = []
        for start, end, output in decompose._steps(utf8):
            sources += [(characters_begun[start] - 1, characters_begun[end - 1])] * len(output)

        ids: list[int] = []
        spans: list[Span] = []
        covered = 1 if origin < 0 else 0
        for start, end, code in merge._steps(decompose.rewrite(utf8)):
            first = sources[start][0]
            last = sources[end - 1][1]
            ids += (byte + BYTE_OFFSET for byte in code)
            if kinds:
                spans += divide(text, covered, last, len(code), kinds)
            else:
                spans += [(first, last)] * len(code)
            covered = last
        id_rows.append(ids)
        span_rows.append([(max(start + origin, 0), end + origin) for start, end in spans])
    return id_rows, span_rows


@cache
def character_kinds() -> bytes:
    """The kind of each code point: LETTER, MARK, SPACE, DIGIT or SYMBOL.

    Joiners and other controls count as marks, which keeps them with their letter.
    """
    return bytes(
        SPACE if char.isspace() else _KIND_OF_CATEGORY.get(unicodedata.category(char)[0], LETTER)
        for char in map(chr, range(_FIRST_TWO_PLANES))
    )


def divide(text: str, start: int, end: int, count: int, kind_table: bytes) -> list[Span]:
    """Cuts `text[start:end]` into `count` spans, one for each byte of its code.

    The best places are cut first. Bytes that are left over get empty spans at the end.
    """
    points = map(ord, text[start:end])
    kinds = [kind_table[point] if point < len(kind_table) else LETTER for point in points]
    cuts: list[int] = []
    for rank in (_BETWEEN_WORDS, _AT_SYMBOL, _BESIDE_SPACE, _IN_WORD, _IN_CLUSTER):
        places = [start + at for at in range(1, len(kinds)) if _cut_rank(kinds, at) == rank]
        wanted = min(count - 1 - len(cuts), len(places))
        for index in range(wanted):  # spread evenly, if there are more places than cuts
            cuts.append(places[(2 * index + 1) * len(places) // (2 * wanted)])
    edges = [start, *sorted(cuts)] + [end] * (count - len(cuts))
    return list(pairwise(edges))


def _cut_rank(kinds: Sequence[int], at: int) -> int:
    """How good a cut before the character `at` is.

    One cut at a space separates two words, so its other edge matters less than punctuation does.
    """
    before = kinds[at - 1]
    after = kinds[at]
    if after == MARK or before == after == SPACE:
        return _IN_CLUSTER
    if after == SPACE and at + 1 < len(kinds):
        return _BETWEEN_WORDS
    if SPACE in (before, after):
        return _BESIDE_SPACE
    if SYMBOL in (before, after) or (before == DIGIT) != (after == DIGIT):
        return _AT_SYMBOL
    return _IN_WORD


# Decoding


def decode_rows(
    expand: Rewriter,
    compose: Rewriter,
    rows: tuple[Iterable[SupportsIndex], ...],
    tokens: TokenTexts,
    errors: str,
) -> list[str]:
    """Decodes lists or int64 arrays of ids. Raises `IndexError(id)` for an unknown id."""
    texts = []
    for row in rows:
        text = bytearray()
        pending = bytearray()
        for token_id in map(operator.index, row):
            if BYTE_OFFSET <= token_id < FIRST_ADDED_ID:
                pending.append(token_id - BYTE_OFFSET)
                continue
            token = _token_text(tokens, token_id)
            if token:  # a token that is skipped does not break a code
                text += compose.rewrite(expand.rewrite(bytes(pending))) + token
                pending.clear()
        text += compose.rewrite(expand.rewrite(bytes(pending)))
        texts.append(text.decode("utf-8", errors))
    return texts


def _token_text(tokens: TokenTexts, token_id: int) -> bytes:
    index = PAD_ID if token_id == IGNORED_LABEL else token_id
    if 0 <= index < len(tokens) and (text := tokens[index]) is not None:
        return text
    raise IndexError(str(token_id))


def decode_lines(
    expand: Rewriter,
    compose: Rewriter,
    text: str,
    position: int,
    as_hex: bool,
) -> tuple[bytes, int]:
    """Decodes a run of ASCII lines that hold only bytes, padding and eos.

    Returns their UTF-8, not yet checked, and the position after them. This is a shortcut that may
    stop at any line, as `lines` reads what it leaves. Here it takes no line at all.
    """
    return b"", position


# Restrictions


def fitting_items(
    labels: bytes,
    first_child: Sequence[int],
    item: Sequence[int],
    begun: Iterable[tuple[Any, Hashable]],
    starting: Callable[[Hashable], Iterable[tuple[Any, Hashable]]],
) -> tuple[int, ...]:
    """The items of a trie that an automaton over characters lets come next. Some may be given twice.

    The first three arguments are a `ByteTrie` of `decoding/restrictions/trie.py`. Each of the `begun` is a `Node`
    among some characters' bytes, and the state after any of them. `starting` gives such pairs for a state.
    """
    found = []
    seen = set()
    waiting = [(characters, state, 0) for characters, state in begun]
    while waiting:
        characters, state, node = waiting.pop()
        for child in range(first_child[node], first_child[node + 1]):
            if character := characters.children.get(labels[child]):
                found.append(item[child])
                waiting.append((character, state, child))
                if character.is_item and (state, child) not in seen:
                    seen.add((state, child))
                    waiting += [(following, after, child) for following, after in starting(state)]
    return tuple(index for index in found if index >= 0)
