"""Sorts the files of a corpus by language, and leaves out those that are not for training."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

from myt5_hf.compat.path_rules import EARLIER_RULES
from myt5_hf.data.documents import (
    PLAIN_SUFFIXES,
    CorpusListing,
    MissingColumnError,
    matching_files,
    open_documents,
    parse_mc4_name,
    text_column,
)
from myt5_hf.data.file_names import is_data, parse_name, skipped_for_suffix, stem
from myt5_hf.data.neighbours import warn_if_splits_are_mixed
from myt5_hf.data.path_rules import RULES, PathRules
from myt5_hf.data.patterns import find_matches, has_placeholder, of_split
from myt5_hf.data.tasks import UNNAMED_LANGUAGE
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import FORMAT_SUFFIXES
from myt5_hf.files.streams import UnknownFormatError, format_suffix
from myt5_hf.files.table import Quotes

_REASONS_IN_AN_ERROR = 2


class _CorpusFile(NamedTuple):
    path: Path
    split: str | None
    language: str

    @property
    def is_for_training(self) -> bool:
        """A file that names no split is."""
        return self.split in (None, "train")


def list_corpus(
    root: Path,
    text_field: str,
    encoding: str | None,
    *,
    languages: Sequence[str] | None = None,
    quotes: Quotes = "auto",
    rules: PathRules = RULES,
) -> CorpusListing:
    """Lists the files of a corpus by language. If any is for training, those of other splits are left out.

    `languages` are the labels that will be asked for. One that an earlier release gave is listed too.
    """
    if has_placeholder(root):
        return _list_pattern(root)
    listing = CorpusListing()
    paths = matching_files(str(root))
    faults = []
    readable = []
    for path in filter(is_data, paths):
        suffix = "" if is_saved_dataset(path) else format_suffix(path)
        if path != root and not _is_known_suffix(suffix, rules):
            listing.skipped[str(path)] = f"{suffix} is neither a format nor a language"
            continue
        try:
            # A corpus may have 59,000 files, so those of the usual formats are not opened.
            if suffix not in PLAIN_SUFFIXES or not suffix:
                text_column(open_documents(path, text_field, encoding, quotes=quotes), text_field)
            readable.append(path)
        except (MissingColumnError, UnknownFormatError) as error:
            listing.skipped[str(path)] = str(error).removeprefix(f"{path} ")
            faults.append(error)

    _add_files(listing, readable, root, rules, languages or ())
    listing.skipped |= skipped_for_suffix(paths)
    if not listing.files:
        raise faults[0] if faults else _no_files(root, listing)

    missing = [language for language in languages or () if language not in listing.files]
    if missing and rules is not EARLIER_RULES:
        earlier = list_corpus(root, text_field, encoding, quotes=quotes, rules=EARLIER_RULES)
        for label in filter(earlier.files.__contains__, missing):
            listing.files[label] = earlier.files[label]
            for path in earlier.files[label]:
                listing.skipped.pop(str(path), None)
    return listing


def _list_pattern(pattern: Path) -> CorpusListing:
    listing = CorpusListing()
    for match in of_split(find_matches(pattern), "train"):
        listing.files.setdefault(match.language or UNNAMED_LANGUAGE, []).append(match.path)
    if not listing.files:
        raise MyT5Error(f"the pattern {pattern} matches no train files")
    return listing


def _is_known_suffix(suffix: str, rules: PathRules) -> bool:
    """Whether it is a format, a language, a split or a shard's number."""
    word = suffix.removeprefix(".")
    return suffix in FORMAT_SUFFIXES or bool(rules.code(word)) or not parse_name(word).rest


def _add_files(listing: CorpusListing, paths: list[Path], root: Path, rules: PathRules, wanted: Sequence[str]) -> None:
    files = [_describe(path, root, rules) for path in paths]
    has_training = any(file.is_for_training for file in files)
    variants = rules.variants(path for path in paths if not parse_mc4_name(path))
    for file in files:
        if not file.is_for_training and (has_training or parse_mc4_name(file.path)):
            listing.skipped[str(file.path)] = f"it belongs to the {file.split} split"
        elif file.path in variants and file.language not in wanted:
            listing.skipped[str(file.path)] = f"it seems to be another version of {variants[file.path].name}"
        else:
            listing.files.setdefault(file.language, []).append(file.path)
    if root.is_dir():
        warn_if_splits_are_mixed([file.path for file in files if not file.split], root)


def _no_files(root: Path, listing: CorpusListing) -> MyT5Error:
    skipped = list(listing.skipped.items())[:_REASONS_IN_AN_ERROR]
    reasons = "".join(f"; {name}: {reason}" for name, reason in skipped)
    return MyT5Error(f"{root} holds no text, JSON Lines, Parquet or other corpus files{reasons}")


def _describe(path: Path, root: Path, rules: PathRules) -> _CorpusFile:
    if mc4 := parse_mc4_name(path):
        return _CorpusFile(path, *mc4)
    folders = path.relative_to(root).parts[:-1] if root.is_dir() else ()
    names = [rules.parse(part) for part in (*folders, stem(path))]
    split = next((name.split for name in names if name.split), None)
    file_name, _ = rules.split_number(names[-1].rest)
    label = _label([name.rest for name in names[:-1]], file_name, rules)
    return _CorpusFile(path, split, label or _outer_language(root, rules) or UNNAMED_LANGUAGE)


def _label(folders: list[str], file_name: str, rules: PathRules) -> str | None:
    """The first folder or part of the name that is a language, or else the first of any kind."""
    for folder in folders:
        if rules.code(folder):
            return folder
    # A folder is a language even if ISO 639 lacks it, unless a well-known code stands in the file's name.
    common_only = any(folders)
    first_word = file_name.partition(".")[0]
    if rules.code(first_word, common_only):
        return first_word
    if language := rules.language_in(file_name, common_only):
        return language
    words = [word for name in (*folders, file_name) for word in name.split(".")]
    return next(filter(None, words), None)


def _outer_language(root: Path, rules: PathRules) -> str | None:
    """The language that the corpus's own folder is named for, if it is a well-known one."""
    folder = root.resolve() if root.is_dir() else root.resolve().parent
    language = rules.language_in(folder.name, common_only=True)
    if language is None or rules.is_ambiguous(language):
        return None
    return language
