"""Patterns such as `data/{language}/{split}-*.jsonl`, by which users say where their data is.

`{split}` matches the name of a split, `{language}` and `*` any text within one name, and `**/` any folders. All else
is literal. `pattern_advice.py` writes such patterns for messages.
"""

import glob
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from myt5_hf.data.file_names import SPLIT_WORDS, canonical_split
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.streams import PathLike

_WILDCARD = re.compile(r"(\{\w+\}|\*\*/|\*+)")
# SIGMORPHON's abbreviations are languages too, so they are splits only where `{split}` says so.
_ABBREVIATIONS = {"trn": "train", "tst": "test"}


class Match(NamedTuple):
    """A file that a pattern matches."""

    path: Path
    word: str | None
    """What `{split}` matched."""
    language: str | None
    wildcards: dict[str, str]
    """What `{language}` and each `*` matched, in their order."""

    @property
    def split(self) -> str | None:
        """The split's usual name."""
        return self.word and split_of_word(self.word)


def split_of_word(word: str) -> str:
    """Returns the usual name of a split, for what `{split}` matched."""
    return _ABBREVIATIONS.get(word.lower()) or canonical_split(word)


def split_words(asked: str | None = None) -> str:
    """A regular expression for all that `{split}` matches. `devtest` comes before `dev`."""
    words = sorted({*SPLIT_WORDS, *_ABBREVIATIONS, *([asked] if asked else [])}, key=len, reverse=True)
    return f"(?i:{'|'.join(map(re.escape, words))})"


def is_pattern(data: PathLike) -> bool:
    """Whether this has a wildcard, and is not the name of a file or folder."""
    return bool(_WILDCARD.search(os.fspath(data))) and not os.path.exists(data)


def has_placeholder(data: PathLike) -> bool:
    """Whether this is a pattern with more than `*`."""
    return is_pattern(data) and any(part.startswith("{") for part in _WILDCARD.findall(_root_and_rest(data)[1]))


def find_matches(pattern: PathLike, asked: str | None = None) -> list[Match]:
    """Lists the files that match, in name order. The split that is `asked` for counts even if it is an unusual one."""
    root, rest = _root_and_rest(pattern)
    expression, shell_pattern = _translate(rest, asked, pattern)
    found = []
    for name in sorted(set(glob.glob(shell_pattern, root_dir=root, recursive=True))):
        if parts := expression.fullmatch(Path(name).as_posix()):
            wildcards = parts.groupdict()
            found.append(Match(root / name, wildcards.pop("split", None), wildcards.get("language"), wildcards))
    for match in found:
        if match.path.is_dir() and not is_saved_dataset(match.path):
            raise MyT5Error(f"the pattern {pattern} matches the folder {match.path}, but must match only files")
    if not found:
        raise MyT5Error(f"no file matches the pattern {pattern}")
    return found


def of_split(matches: Sequence[Match], asked: str) -> list[Match]:
    """Those of one split: for each language the files with this very word, or else with another for the same split."""
    by_language: dict[str | None, list[Match]] = {}
    for match in matches:
        if match.word is None or match.split == split_of_word(asked):
            by_language.setdefault(match.language, []).append(match)

    chosen = []
    for candidates in by_language.values():
        exact = [match for match in candidates if (match.word or "").lower() == asked.lower()]
        by_word = {(match.word or "").lower(): match.path for match in exact or candidates}
        if len(by_word) > 1:
            one, other, *_ = by_word.values()
            raise MyT5Error(
                f"{one} and {other} may both be the {asked} split; name one with --split, or move the other away"
            )
        chosen += exact or candidates
    return chosen


def _root_and_rest(pattern: PathLike) -> tuple[Path, str]:
    """The folders at the start that exist are no part of the pattern, whatever their names hold."""
    path = Path(pattern).expanduser()
    root = next(filter(os.path.isdir, path.parents), Path())
    return root, path.relative_to(root).as_posix()


def _translate(pattern: str, asked: str | None, shown: PathLike) -> tuple[re.Pattern[str], str]:
    """The pattern as a regular expression, and as a wider one for `glob`."""
    placeholders = {"{split}": split_words(asked), "{language}": "[^/]+?"}
    expression = shell_pattern = ""
    parts = _WILDCARD.split(pattern)
    for index, part in enumerate(parts):
        if index % 2 == 0:
            expression += re.escape(part)
            shell_pattern += glob.escape(part)
        elif part == "**/":
            expression += f"(?P<star{index}>(?:[^/]+/)*)"
            shell_pattern += part
        else:
            if part.startswith("*"):
                expression += f"(?P<star{index}>[^/]*?)"
            elif part not in placeholders:
                raise MyT5Error(f"the pattern {shown} has {part}, but only {{split}}, {{language}} and * are known")
            elif part in parts[:index]:
                expression += f"(?P={part[1:-1]})"
            else:
                expression += f"(?P<{part[1:-1]}>{placeholders[part]})"
            shell_pattern = shell_pattern.removesuffix("*") + "*"
    return re.compile(expression, re.DOTALL), shell_pattern
