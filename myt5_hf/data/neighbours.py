"""What a file's name means only beside the others in its folder."""

import re
import shlex
import warnings
from collections.abc import Sequence
from pathlib import Path

from myt5_hf.data.file_names import SPLIT_WORDS, canonical_split, skipped_for_suffix
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import FORMAT_SUFFIXES
from myt5_hf.files.streams import binary_format_of, format_suffix, plain_name
from myt5_hf.files.text import ignore_error, numbered_lines

WORD = re.compile(r"[^\W\d_]+")
_SPLIT_WORD = re.compile("|".join(sorted(SPLIT_WORDS, key=len, reverse=True)), re.IGNORECASE)
_NUMBERED_SIDE = re.compile(r".*\d")


def glued_splits(paths: Sequence[Path]) -> dict[str, str]:
    """The words that are the same but for a split within them, such as `trainset` and `testset`, with those splits."""
    by_rest: dict[tuple[str, str], dict[str, str]] = {}
    for word in {word for path in paths for word in WORD.findall(str(path))}:
        if found := _SPLIT_WORD.search(word):
            by_rest.setdefault((word[: found.start()], word[found.end() :]), {})[word] = found[0]
    alike = [words for words in by_rest.values() if len(set(map(canonical_split, words.values()))) > 1]
    return {word: split for words in alike for word, split in words.items()}


def warn_if_splits_are_mixed(paths: Sequence[Path], root: Path) -> None:
    """Warns if files that are all read as one split seem to be training and test data."""
    names = {path: str(path.relative_to(root)).lower() for path in paths}
    training = [path for path, name in names.items() if "train" in name]
    testing = [path for path, name in names.items() if "test" in name and "train" not in name]
    if training and testing:
        warnings.warn(
            f"{training[0]} and {testing[0].name} are both read, as their names have no split that is recognised; to "
            f"read only one, give the data as {shlex.quote(str(training[0]))}, or as a pattern with {{split}}",
            stacklevel=1,
        )


def overlooked_sides(path: Path, beside: Sequence[Path], encoding: str | None) -> list[Path]:
    """The files that their suffix keeps from being data, but that may be aligned with a text file.

    `train.sh` may be Serbo-Croatian beside `train.en`, if it has as many lines.
    """
    if format_suffix(path) in FORMAT_SUFFIXES:
        return []
    others = [Path(name) for name in skipped_for_suffix([other for other in beside if other.parent == path.parent])]
    others = [other for other in others if path.name.startswith(plain_name(other).rpartition(".")[0] + ".")]
    return [other for other in others if _line_count(other, encoding) == _line_count(path, encoding)]


def column_flags(paths: Sequence[Path]) -> str:
    """The flags that make one side of aligned text the input. Numbered sides are references."""
    names = [path.name.split(".") for path in paths]
    shared = next(index for index, words in enumerate(zip(*names, strict=False)) if len(set(words)) > 1)
    sides = sorted((".".join(words[shared:]) for words in names), key=lambda side: bool(_NUMBERED_SIDE.fullmatch(side)))
    targets = [side for side in sides[1:] if _NUMBERED_SIDE.fullmatch(side)] or sides[1:2]
    return shlex.join(["--input-column", sides[0], *(word for side in targets for word in ("--target-column", side))])


def _line_count(path: Path, encoding: str | None) -> int | None:
    try:
        if not binary_format_of(path):
            return sum(bool(line.strip()) for _, line in numbered_lines(path, encoding, ignore_error))
    except MyT5Error:
        pass
    return None
