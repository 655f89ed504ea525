"""Tells the user of outputs that reached the limit, and whether a higher limit would help."""

import re
import warnings
from dataclasses import dataclass

from myt5_hf.decoding.settings import CutText

# A text of up to 80 characters, at least four times in a row.
_REPEATS = re.compile(r"(.{1,80}?)\1{3,}", re.DOTALL)
_SHORTEST_LOOP = 32
# With `chunk`, the pieces after the one that looped follow it.
_SHORTEST_LOOP_BEFORE_THE_END = 200


@dataclass
class CutOutputs:
    """Counts outputs as they come."""

    total: int = 0
    cut: int = 0
    looping: int = 0
    first_loop: str = ""

    def add(self, text: str, place: str) -> None:
        """Counts an output. `place` names its input, as in `input 7`."""
        self.total += 1
        if not isinstance(text, CutText):
            return
        self.cut += 1
        if loop := _loop_in(text):
            self.looping += 1
            description = f"the output for {place} repeats {loop[1]!r} from its character {loop.start() + 1:,} on"
            self.first_loop = self.first_loop or description

    def warn(self, limit: int) -> None:
        """Says how many outputs were cut, if any were."""
        if not self.cut:
            return
        verb = "was" if self.cut == 1 else "were"
        clauses = [f"{self.cut:,} of {self.total:,} outputs {verb} cut at the limit of {limit:,} tokens"]
        raising = "raise --max-new-tokens (in Python, max_new_tokens)"
        if self.looping:
            clauses.append(f"{self.looping:,} of them ran into a loop, which a higher limit does not end")
            clauses.append(self.first_loop)
            clauses.append("try shorter inputs with --chunk, --no-repeat-ngram-size, or more training")
            raising = f"for the others, {raising}"
        if self.cut > self.looping:
            clauses.append(raising)
        warnings.warn("; ".join(clauses), stacklevel=3)


def _loop_in(text: str) -> re.Match[str] | None:
    for match in _REPEATS.finditer(text):
        is_at_end = match[1].startswith(text[match.end() :])  # the limit may fall inside a repetition
        if len(match[0]) >= (_SHORTEST_LOOP if is_at_end else _SHORTEST_LOOP_BEFORE_THE_END):
            return match
    return None
