"""How earlier releases read data. It is used only for their stored work, and for the labels that they gave.

A run must resume with the examples, languages and held-out rows that it began with, even where those
were wrong. Work that today's rules began carries the key `data_rules`; work without it gets these.
`files.table.EARLIER_QUOTES` belongs to them too.
"""

import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf import languages
from myt5_hf.data.documents import PLAIN_SUFFIXES, CorpusListing, matching_files, parse_mc4_name
from myt5_hf.data.file_names import SPLIT_NAMES, Name, is_data, parse_name
from myt5_hf.data.options import DataOptions
from myt5_hf.data.path_rules import RULES, PathRules
from myt5_hf.data.tasks import UNNAMED_LANGUAGE
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import PathLike, format_suffix, plain_name
from myt5_hf.files.table import EARLIER_QUOTES

if TYPE_CHECKING:
    from myt5_hf.data.examples import Split

DATA_RULES = 2

_TWO_CODES = re.compile(r"([a-z]{2,3})([_-])([a-z]{2})")
_CODE_WITH_SCRIPT = re.compile(r"([A-Za-z]{3})[_-][A-Za-z]{4}(?![A-Za-z])")


def options_for_run(options: DataOptions, stored: Mapping[str, object] | None) -> DataOptions:
    """Returns the options with which to resume a run. `stored` is what it recorded, or None for a new run."""
    if stored is None or "data_rules" in stored:
        return options
    if options.quotes not in ("auto", EARLIER_QUOTES):
        raise MyT5Error(
            "this run was started by an earlier release, and must read its rows the same way; leave out --quotes"
        )
    return replace(options, earlier_rules=True, quotes=EARLIER_QUOTES)


def rules_for(options: DataOptions) -> PathRules:
    """Returns the rules that these options ask for."""
    return EARLIER_RULES if options.earlier_rules else RULES


# The second release


class _EarlierRules(PathRules):
    drops_repeated_split = False
    refuses_copies_of_shards = False
    knows_pair_formats = False

    def parse(self, name: str, asked: str | None = None) -> Name:
        """`test1` and `deu.tst` named no split."""
        return parse_name(name, asked)

    def code(self, name: str, common_only: bool = False) -> str | None:
        """`run_Latn` and `bak_Cyrl` were no languages. `en_yo` was English in a region, and `pt-br` a pair."""
        if two_codes := _TWO_CODES.fullmatch(name):
            first, separator, second = two_codes.groups()
            is_pair = separator == "-" and languages.iso_code(second)
            return None if is_pair else super().code(first, common_only)
        if _was_unknown(name) or _joins_words_by_hyphens(name):
            return None
        return super().code(name, common_only)

    def language_in(self, name: str, common_only: bool = False) -> str | None:
        """`run_Latn` was not found in a name either, nor a Leipzig corpus's code. `old-english` was English."""
        parts = []
        for part in name.split("."):
            if _joins_words_by_hyphens(part):
                parts.append(f"{part}-")  # so that only its words count
            elif not _was_unknown(part) and not languages.leipzig_language(part):
                parts.append(part)
        return languages.language_in(".".join(parts), common_only, _one_word_names)

    def is_ambiguous(self, language: str) -> bool:
        """A folder `mt` was Maltese."""
        return False

    def split_number(self, name: str) -> tuple[str, int | None]:
        """`train_0` and `train_1` were two languages."""
        return name, None

    def variants(self, paths: Iterable[Path], asked: str | None = None) -> dict[Path, Path]:
        """`train_nontok.es` was read beside `train.es`."""
        return {}

    def check_lines_are_examples(self, path: PathLike, encoding: str | None) -> None:
        """Glossed text, M2 and PO were paired line by line."""

    def prefix(self, language: str) -> str:
        """Only `en2de` was a pair, so `en-de` stood whole in its prefix."""
        if language == UNNAMED_LANGUAGE:
            return ""
        return f"translate to {language.rpartition('2')[2]}: "


EARLIER_RULES = _EarlierRules()


def _joins_words_by_hyphens(name: str) -> bool:
    """Whether this is an English name such as `old-english`, which was known only with spaces or underscores."""
    return "-" in name and languages.iso_code(name.replace("-", " ")) is not None


def _one_word_names(name: str) -> list[str]:
    return [word for word in re.split("[_ -]", name) if len(word) > 3 and languages.iso_code(word)]


def _was_unknown(name: str) -> bool:
    if languages.iso_code(name.replace("_", " ")):  # `old_high_german` only looks like a code and a script
        return False
    is_known_today = languages.iso_code(name) or languages.language_pair(name)
    return bool(is_known_today) and any(map(languages.has_other_meaning, _CODE_WITH_SCRIPT.findall(name)))


# The first release, which took any name for a language and saw fewer formats


def list_as_first_release(root: Path) -> CorpusListing:
    """Lists a corpus as the first release did. It knew no splits but mC4's."""
    listing = CorpusListing(size_every_file=True)
    for file in matching_files(str(root)):
        if format_suffix(file) not in PLAIN_SUFFIXES or not file.is_file() or not is_data(file):
            continue
        language = plain_name(file).split(".")[0]
        if mc4 := parse_mc4_name(file):
            split, language = mc4
            if split != "train":
                continue
        elif root.is_dir() and file.parent != root:
            language = file.relative_to(root).parts[0]
        listing.files.setdefault(language, []).append(file)
    return listing


def name_as_first_release(split: "Split", data: PathLike, task: str, adds_prefix: bool) -> dict[str, str]:
    """Chooses and names the split's parts as the first release did, and returns their prefixes."""
    is_one_file = os.path.isfile(data)
    if not is_one_file:
        suffixes = [*JSON_LINES_SUFFIXES, *TABLE_SUFFIXES]
        if task == "ner":
            suffixes += [".txt", ".conll"]
        split.parts = [part for part in split.parts if format_suffix(part.source) in suffixes]
    for part in split.parts:
        name = part.label or UNNAMED_LANGUAGE
        if is_one_file:
            name = plain_name(data).rpartition(".")[0]
        if any(name in names for names in SPLIT_NAMES.values()):
            name = UNNAMED_LANGUAGE
        part.name = name
        part.prefix = EARLIER_RULES.prefix(name) if adds_prefix else ""
    return {part.name: part.prefix for part in split.parts if part.prefix}
