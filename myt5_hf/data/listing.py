"""The files of one split, grouped by language, and the listing that a pattern gives. `splits.py` lists a folder."""

from dataclasses import dataclass, field

from myt5_hf.data.patterns import find_matches, of_split
from myt5_hf.files.formats import TEXT, detect_format
from myt5_hf.files.pair_lines import BARS, CMUDICT, find_pair_layout
from myt5_hf.files.refused_formats import refuse_structured_text
from myt5_hf.files.streams import PathLike
from myt5_hf.languages import language_pair

# Text files whose lines belong together, by the part in which their names differ.
Sides = dict[str, PathLike]


@dataclass
class Group:
    """The files that make up one language of a split: one file, its shards, or aligned text."""

    label: str
    """What the files' names say beside the split. It may be empty, and need not be a language."""
    language: str | None
    direction: tuple[str, str] | None
    """The source and target language, if the path names both."""
    files: list[tuple[PathLike, str]] = field(default_factory=list)
    """Each with its format."""
    sides: Sides = field(default_factory=dict)
    """Aligned text, or its first shard."""
    further_sides: list[Sides] = field(default_factory=list)
    """The other shards of aligned text."""
    doubt: str = ""
    """For the user: why the language is only a guess, or why a name was not taken for one."""

    @property
    def paths(self) -> list[PathLike]:
        """All its files."""
        aligned = [path for sides in (self.sides, *self.further_sides) for path in sides.values()]
        return [path for path, _ in self.files] + aligned


@dataclass
class Listing:
    """What was found for one split."""

    groups: list[Group] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each file that might have been meant is left out."""
    splits: set[str] = field(default_factory=set)
    """All the splits that the names speak of. If there are none, the files serve as any split."""
    has_several_languages: bool = False
    """Whether the data has more than one group, whichever of them are chosen."""
    advice: list[str] = field(default_factory=list)
    """How to name the files outright, where their names were guessed at or kept one from being read."""


def list_pattern(pattern: PathLike, split: str, tagged: bool, encoding: str | None) -> Listing:
    """Lists exactly the files of a split that the pattern matches. Those of one language are joined.

    Unless they are `tagged`, text files that differ only in the last wildcard are the sides of aligned text.
    """
    matches = find_matches(pattern, split)
    listing = Listing(splits={match.split for match in matches if match.split})
    kinds = {}
    sides: dict[tuple[tuple[str, str], ...], Sides] = {}
    chosen = of_split(matches, split)
    for match in chosen:
        refuse_structured_text(match.path, encoding)
        kinds[match.path] = detect_format(match.path, encoding, wants_pairs=not tagged)
        if kinds[match.path] == TEXT and not tagged:
            layout = find_pair_layout(match.path, encoding)
            kinds[match.path] = layout or TEXT
            *others, (_, side) = list(match.wildcards.items()) or [("", "")]
            if layout not in (BARS, CMUDICT) and not language_pair(side):
                sides.setdefault(tuple(others), {})[side] = match.path

    groups: dict[str | None, Group] = {}
    aligned = {shared: files for shared, files in sides.items() if len(files) > 1}
    for shared, files in aligned.items():
        group = _group_of(groups, dict(shared).get("language"))
        if group.sides:
            group.further_sides.append(files)
        else:
            group.sides = files
    taken = {path for files in aligned.values() for path in files.values()}
    for match in chosen:
        if match.path not in taken:
            _group_of(groups, match.language).files.append((match.path, kinds[match.path]))
    listing.groups = list(groups.values())
    listing.has_several_languages = len(groups) > 1
    return listing


def _group_of(groups: dict[str | None, Group], language: str | None) -> Group:
    return groups.setdefault(language, Group(language or "", language, language_pair(language or "")))
