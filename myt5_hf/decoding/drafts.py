"""Drafts: guessing an output's next tokens from its input, to check many in one decoder pass.

In correction and extraction, the output mostly repeats the input. Say that the input is
`the quikc brown fox` and the output so far is `the quick br`. The last tokens, ` br`, are also in
the input, where `own fox` follows. That is the draft. The decoder reads the whole draft in one pass,
and gives its scores for each position. The search keeps the draft's tokens for as long as they are
what it would have chosen anyway, so a draft changes the time and never the output.

A pass mostly waits for the weights to come from memory, so a few more tokens in it cost little. A
long draft that fails does cost time. `Copier` finds the drafts, and `DraftPlanner` chooses their length.
"""

import math
from collections.abc import Sequence

LONGEST_DRAFT = 24
# At most so many of the output's last tokens are looked up in the input.
_LONGEST_MATCH = 6
# By the length of the match: the assumed chance that a guess is right, before any has been seen.
_PRIOR_CHANCES = (0.3, 0.3, 0.4, 0.5, 0.6, 0.7, 0.85)
# That assumption counts as much as so many observations.
_PRIOR_WEIGHT = 3.0
# Each observation multiplies the weight of the earlier ones by this, so about the last 50 count.
_DECAY = 0.98


class Copier:
    """Follows one output through its input, and guesses how it continues.

    Attributes:
        place: The position in the input of the token that is expected next, or None.
        matched: How many of the output's last tokens equal those before `place`.
    """

    def __init__(self, source: Sequence[int]) -> None:
        self.source = source
        self.place: int | None = 0  # an output often starts as its input does
        self.matched = 0
        # Ids are kept as characters, because `str.find` is much faster than a search in a list.
        self._source_text = "".join(map(chr, source))
        self._last_written = ""
        self._last_sure_place = 0

    def push(self, token: int) -> None:
        """Takes the output's next token, and finds the output's new place in the input."""
        self._last_written = (self._last_written + chr(token))[-_LONGEST_MATCH:]
        place = self.place
        if place is not None and self.source[place] == token and self.matched == _LONGEST_MATCH:
            self._move(place + 1, _LONGEST_MATCH)  # the copy continues, so no search is needed
            return

        self.place = None
        self.matched = 0
        for size in range(len(self._last_written), 0, -1):
            ending = self._last_written[-size:]
            # After a correction the copy resumes just ahead, so a match from there on comes first.
            found = self._source_text.find(ending, max(self._last_sure_place - size, 0))
            if found < 0:
                found = self._source_text.rfind(ending)
            if found >= 0:
                self._move(found + size, size)
                return

    def guess(self, count: int) -> Sequence[int]:
        """The next `count` tokens of the input. There are fewer at its end, and none without a match."""
        if self.place is None:
            return ()
        return self.source[self.place : self.place + count]

    def _move(self, place: int, matched: int) -> None:
        self.place = place if place < len(self.source) else None
        self.matched = matched
        # A short match is often chance, and must not move the start of later searches.
        if matched > _LONGEST_MATCH // 2:
            self._last_sure_place = place


class DraftPlanner:
    """Learns how often guesses are right, and chooses the draft length that is fastest.

    It learns from every token, whether or not a draft was checked. So it can stop drafting where
    guesses fail, and still notices when they become good again.

    Args:
        free_rows: A pass with so many tokens spends as long computing as reading the weights.
        lone_row_cost: The relative time of a pass with one token, which may read them faster.
    """

    def __init__(self, free_rows: int, lone_row_cost: float = 1.0) -> None:
        self._free_rows = free_rows
        self._lone_row_cost = lone_row_cost
        # Decaying counts of guesses, by the length of the match that they came from.
        self._right = [chance * _PRIOR_WEIGHT for chance in _PRIOR_CHANCES]
        self._seen = [_PRIOR_WEIGHT] * len(_PRIOR_CHANCES)

    def observe(self, copier: Copier, token: int) -> None:
        """Counts whether the copier would have guessed this token, and then passes it on."""
        guess = copier.guess(1)
        if guess:
            matched = copier.matched
            self._right[matched] = _DECAY * self._right[matched] + (guess[0] == token)
            self._seen[matched] = _DECAY * self._seen[matched] + 1
        copier.push(token)

    def length(self, copiers: Sequence[Copier]) -> int:
        """The draft length for a batch that gives the most tokens per time. 0 means no draft."""
        chances = [right / seen for right, seen in zip(self._right, self._seen, strict=True)]
        # For each row with a guess: the chance that its draft is right so far, and its match length.
        drafts = [(1.0, copier.matched) for copier in copiers if copier.place is not None]
        expected_tokens = float(len(copiers))  # each row gains one token even if its draft is wrong
        rate_without_draft = expected_tokens / self._cost(len(copiers))

        best_rate = 0.0
        best_length = 0
        for length in range(1, LONGEST_DRAFT + 1):
            # A token counts only if all before it were right, and each right one extends the match.
            drafts = [
                (so_far * chances[matched], min(matched + 1, _LONGEST_MATCH))
                for so_far, matched in drafts
            ]  # fmt: skip
            expected_tokens += sum(so_far for so_far, _ in drafts)
            rate = expected_tokens / self._cost(len(copiers) * (length + 1))
            if rate <= best_rate:
                break
            best_rate = rate
            best_length = length
        return best_length if best_rate > rate_without_draft else 0

    def _cost(self, rows: int) -> float:
        """The time of a pass with so many tokens, where reading the weights takes 1."""
        if rows == 1:
            return self._lone_row_cost
        # Reading and computing mostly overlap. The last term is for attention, and for what does not.
        return math.hypot(1, rows / self._free_rows) + 0.3 * rows / self._free_rows
