"""The rewriter in plain Python: the specification of the compiled core, its test oracle and its fallback."""

import operator
from array import array
from collections.abc import Iterator
from itertools import accumulate, pairwise
from typing import Any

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
from myt5_hf.codec.spans import Span, divide

LONGEST_CODE = max(CODE_LENGTHS)
NEVER_IN_UTF8 = b"\xff"


class Rewriter:
    """Scans left to right, replaces the longest matching rule, and copies a byte that starts no rule.

    `reverse` swaps keys and values. A byte of `invalid` that starts no rule becomes FF, together with the
    continuation bytes after it, so that a broken code is broken UTF-8 and never a letter.
    Raises `KeyError(source)` if two rules have one source.
    """

    def __init__(self, table: bytes, reverse: bool = False, invalid: bytes = b"") -> None:
        self._invalid = invalid
        self._rules: dict[bytes, bytes] = {}
        for key, value in unpack_rules(table):
            source, target = (value, key) if reverse else (key, value)
            if source in self._rules:
                raise KeyError(source)
            self._rules[source] = target
        self._proper_prefixes = {source[:size] for source in self._rules for size in range(1, len(source))}

    def _match_ends(self, data: bytes, start: int) -> Iterator[int]:
        for end in range(start + 1, len(data) + 1):
            if data[start:end] in self._rules:
                yield end
            if data[start:end] not in self._proper_prefixes:
                return

    def _steps(self, data: bytes) -> Iterator[tuple[int, int, bytes]]:
        start = 0
        while start < len(data):
            end = max(self._match_ends(data, start), default=start + 1)
            output = self._rules.get(data[start:end], data[start:end])
            if data[start] in self._invalid and data[start:end] not in self._rules:
                output = NEVER_IN_UTF8
                while end < min(start + LONGEST_CODE, len(data)) and data[end] in CONTINUATION_BYTES:
                    end += 1
            yield start, end, output
            start = end

    def rewrite(self, data: bytes) -> bytes:
        rewritten = bytearray()
        for _, _, output in self._steps(bytes(data)):
            rewritten += output
        return bytes(rewritten)

    def trace(self, data: bytes) -> tuple[bytes, bytes]:
        """The output, and for each of its bytes the start and end of its input, as int64."""
        spans = array("q")
        for start, end, output in self._steps(bytes(data)):
            spans.extend((start, end) * len(output))
        return self.rewrite(data), spans.tobytes()

    def settled(self, data: bytes) -> int:
        """How many leading bytes rewrite the same whatever follows."""
        data = bytes(data)
        for start, end, _ in self._steps(data):
            open_code = data[start] in self._invalid and end == len(data) and end - start < LONGEST_CODE
            if open_code or data[start:] in self._proper_prefixes:
                return start
        return len(data)

    def tally(self, text: bytes, line_weights: Any, code_lengths: Any, tallies: Any = None) -> float:
        """The weighted encoded length of the lines of `text`, and what each rule would save in them.

        Each rule's value is its index, as a uint32. `code_lengths` (uint8) is 0 for a rule that has no code.
        Wherever a rule is used, or would be if it had a code, its row of `tallies` (float32) gains the bytes
        that it saves there with a four-byte code, the largest such saving, and a use, all weighted.
        """
        total = 0.0
        for line, weight in zip(text.split(b"\n"), line_weights, strict=False):
            matches = [
                [(array("I", self._rules[line[start:end]])[0], end) for end in self._match_ends(line, start)]
                for start in range(len(line))
            ]
            # At each position: the code length and end of each usable step, longest last.
            steps = [
                [(1, start + 1), *((int(code_lengths[rule]), end) for rule, end in found if code_lengths[rule])]
                for start, found in enumerate(matches)
            ]
            rest = [0] * (len(line) + 1)
            for start in reversed(range(len(line))):
                rest[start] = steps[start][-1][0] + rest[steps[start][-1][1]]
            total += rest[0] * float(weight)
            start = 0
            while tallies is not None and start < len(line):
                for rule, end in matches[start]:
                    if end >= steps[start][-1][1]:
                        cost, other_end = steps[start][-2 if code_lengths[rule] else -1]
                        saved = (cost + rest[other_end] - LONGEST_CODE - rest[end]) * weight
                        row = tallies[rule]
                        row[:] = row[0] + saved, max(row[1], saved), row[2] + weight
                start = steps[start][-1][1]
        return total


def scan_rules(json: bytes | bytearray, position: int, most_rules: int) -> tuple[bytes, int, int]:
    """A shortcut through plain rules: their table, their count and the position after them.

    It may stop anywhere, as `json_format` reads what it leaves; here it takes none.
    """
    return b"", 0, position


def sort_table(table: bytes) -> bytes:
    return pack_rules(sorted(unpack_rules(table), key=operator.itemgetter(0)))


def encode_texts(decompose: Rewriter, merge: Rewriter, texts: tuple[str, ...]) -> tuple[bytearray, bytearray]:
    """All encodings end to end, and the int64 offsets between them."""
    encoded = [merge.rewrite(decompose.rewrite(str.encode(text))) for text in texts]
    return bytearray().join(encoded), bytearray(array("q", accumulate(map(len, encoded), initial=0)))


def id_lists(data: bytes | bytearray, offsets: bytes | bytearray, suffix: tuple[int, ...]) -> list[list[int]]:
    """Each text's ids, followed by `suffix`."""
    return [[*(b + BYTE_OFFSET for b in data[start:end]), *suffix] for start, end in pairwise(array("q", offsets))]


def trace_texts(
    decompose: Rewriter, merge: Rewriter, texts: tuple[str, ...], origins: tuple[int, ...], kinds: bytes
) -> tuple[list[list[int]], list[list[Span]]]:
    """Each text's ids, and for each id its span of characters, counted from the text's origin.

    An origin of -1 marks a first character that is not the user's. With `kinds`, from `character_kinds`, a code's
    characters are divided among its bytes; without, each byte has them all.
    """
    id_rows, span_rows = [], []
    for text, origin in zip(texts, origins, strict=True):
        utf8 = str.encode(text)
        begun = list(accumulate(byte not in CONTINUATION_BYTES for byte in utf8))
        sources = [(begun[start] - 1, begun[end - 1]) for start, end, out in decompose._steps(utf8) for _ in out]
        ids: list[int] = []
        spans: list[Span] = []
        covered = int(origin < 0)
        for start, end, code in merge._steps(decompose.rewrite(utf8)):
            first, last = sources[start][0], sources[end - 1][1]
            ids += (byte + BYTE_OFFSET for byte in code)
            spans += divide(text, covered, last, len(code), kinds) if kinds else [(first, last)] * len(code)
            covered = last
        id_rows.append(ids)
        span_rows.append([(max(start + origin, 0), end + origin) for start, end in spans])
    return id_rows, span_rows


def padded_rows(data: Any, spans: Any, width: int, eos: int, pad: int, pad_left: bool) -> tuple[bytearray, bytearray]:
    """Ids and attention mask as int64, a row for each int64 pair of `spans` in `data`. A negative `eos` is none."""
    ids, mask, edges, data = array("q"), array("q"), array("q", bytes(spans)), bytes(data)
    for start, end in zip(edges[::2], edges[1::2], strict=True):
        row = [byte + BYTE_OFFSET for byte in data[start:end]] + [eos] * (eos >= 0)
        for column, values, filler in ((ids, row, pad), (mask, [1] * len(row), 0)):
            gap = [filler] * (width - len(row))
            column.extend(gap + values if pad_left else values + gap)
    return bytearray(ids), bytearray(mask)


def decode_rows(
    expand: Rewriter, compose: Rewriter, rows: tuple[Any, ...], tokens: tuple[bytes | None, ...], errors: str
) -> list[str]:
    """Decodes lists or int64 arrays of ids. `tokens[id]` is the text of an id that is no byte, empty to skip it.

    Raises `IndexError(id)` for an id that is neither.
    """
    texts = []
    for row in rows:
        text, pending = bytearray(), bytearray()
        for token_id in map(operator.index, row):
            if BYTE_OFFSET <= token_id < FIRST_ADDED_ID:
                pending.append(token_id - BYTE_OFFSET)
                continue
            index = PAD_ID if token_id == IGNORED_LABEL else token_id
            if (token := tokens[index] if 0 <= index < len(tokens) else None) is None:
                raise IndexError(str(token_id))
            if token:
                text += compose.rewrite(expand.rewrite(bytes(pending))) + token
                pending.clear()
        texts.append((text + compose.rewrite(expand.rewrite(bytes(pending)))).decode("utf-8", errors))
    return texts


def id_lines(data: bytes | bytearray, offsets: bytes | bytearray, as_hex: bool, eos: bool) -> bytearray:
    """A line for each text: its ids or its bytes in hex, between spaces."""
    names = [f"{byte:02x}" if as_hex else str(byte + BYTE_OFFSET) for byte in range(256)]
    rows = (
        [*map(names.__getitem__, data[start:end]), *[str(EOS_ID)] * eos] for start, end in pairwise(array("q", offsets))
    )
    return bytearray("".join(" ".join(row) + "\n" for row in rows).encode())


def decode_lines(expand: Rewriter, compose: Rewriter, text: str, position: int, as_hex: bool) -> tuple[bytes, int]:
    """A shortcut through the lines of an ASCII text that hold only bytes, padding and eos: their UTF-8, not yet
    checked, and the position after them.

    It may stop at any line, as `lines` reads what it leaves; here it takes none.
    """
    return b"", position
