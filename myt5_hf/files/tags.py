"""Parses the tags of named entities, from a CoNLL file or from a list, and finds the entities that they mark.

A tag has a position, a type or both. All tags of a file must be written in the same way, as only
then is it clear that `B` is a position and `PER` a type.
"""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Literal, NamedTuple

from myt5_hf.errors import MyT5Error

# An entity's label and text.
Entity = tuple[str, str]
# As in `B-PER` or `B_PER`, `PER-B`, `B` and `PER`.
Scheme = Literal["prefixed", "suffixed", "untyped", "bare"]

OUTSIDE = "O"
UNTYPED_LABEL = "ENTITY"
"""The label of entities whose tags have no type."""

# Beginning; inside or middle; end or last; single or unit.
_POSITION = "(?P<position>[BIMELSU])"
_PATTERNS: dict[Scheme, re.Pattern[str]] = {
    "prefixed": re.compile(rf"{_POSITION}[-_](?P<label>\S+)"),
    "suffixed": re.compile(rf"(?P<label>\S+)[-_]{_POSITION}"),
    "untyped": re.compile(_POSITION),
    # Not `X-LOC`, `b-loc` or `o`, which are tags of a scheme that is not known here.
    "bare": re.compile(r"(?!.[-_]|o$|.*-.$)(?P<label>[^\W\d_]\S*)"),
}
_EXAMPLES: dict[Scheme, str] = {
    "prefixed": "O, B-X or I-X",
    "suffixed": "O, X-B or X-I",
    "untyped": "O, B or I",
    "bare": "O or a type",
}


class Tag(NamedTuple):
    """A tag other than `O`."""

    position: str
    label: str


def scheme_of(tags: Iterable[str]) -> Scheme:
    """The scheme of the most tags. Each counts for the first scheme that it fits."""
    votes: Counter[Scheme] = Counter()
    for tag, count in Counter(tags).items():
        fitting = [scheme for scheme in _PATTERNS if _PATTERNS[scheme].fullmatch(tag)]
        if fitting and tag != OUTSIDE:
            votes[fitting[0]] += count
    return max(_PATTERNS, key=votes.__getitem__)


def is_tag(text: str, scheme: Scheme) -> bool:
    """Whether the scheme has this tag. `B` and `PER_B` are no types, but tags of other schemes."""
    if text == OUTSIDE:
        return True
    return bool(_PATTERNS[scheme].fullmatch(text)) and (scheme != "bare" or scheme_of([text]) == "bare")


def describe(scheme: Scheme) -> str:
    """Examples of the scheme's tags, for a message."""
    return _EXAMPLES[scheme]


def parse_tag(text: str, scheme: Scheme) -> Tag | None:
    """None is `O`. A type without a position counts as inside."""
    if not is_tag(text, scheme):
        raise MyT5Error(f"the tag {text[:60]!r} is not known; expected one like the others: {describe(scheme)}")
    if text == OUTSIDE:
        return None
    match = _PATTERNS[scheme].fullmatch(text)
    assert match is not None
    parts = match.groupdict()
    return Tag(parts.get("position", "I"), parts.get("label", UNTYPED_LABEL))


def entities_of(tokens: Sequence[str], tags: Sequence[str], scheme: Scheme | None = None) -> list[Entity]:
    """The label and text of each entity, from IOB, IOE, IOBES, BMES or BILOU tags.

    Without `scheme`, it is that of these tags.
    """
    scheme = scheme or scheme_of(tags)
    entities: list[tuple[str, list[str]]] = []
    open_label = None
    for token, text in zip(tokens, tags, strict=True):
        tag = parse_tag(text, scheme)
        if tag and tag.position in "IMEL" and tag.label == open_label:
            entities[-1][1].append(token)
        elif tag:
            entities.append((tag.label, [token]))
        open_label = tag.label if tag and tag.position in "BIM" else None
    return [(label, " ".join(filter(None, words))) for label, words in entities if any(words)]
