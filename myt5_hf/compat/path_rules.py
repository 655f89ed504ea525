"""How earlier releases read names. It serves their stored work, and the labels that they gave."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from myt5_hf import languages
from myt5_hf.compat.releases import DATA_RULES, Release
from myt5_hf.data.file_names import Name, parse_name
from myt5_hf.data.path_rules import RULES, PathRules
from myt5_hf.data.tasks import UNNAMED_LANGUAGE
from myt5_hf.files.streams import PathLike

_TWO_CODES = re.compile(r"([a-z]{2,3})([_-])([a-z]{2})")
_CODE_WITH_SCRIPT = re.compile(r"([A-Za-z]{3})[_-][A-Za-z]{4}(?![A-Za-z])")


def rules_of(release: Release) -> PathRules:
    """Returns the rules that a release had."""
    return {None: EARLIER_RULES, 2: _ThirdRules(), DATA_RULES: RULES}[release.data_rules]


def prefixes_in_results(results: Mapping[str, Any]) -> dict[str, str] | None:
    """The prefixes of a first release's checkpoint, which follow from the names in its results, if it has those."""
    if results.get("kind") != "finetuning":
        return None
    return {name: EARLIER_RULES.prefix(name) for name in results["languages"] if name != UNNAMED_LANGUAGE}


class _ThirdRules(PathRules):
    compares_neighbours = False


class _EarlierRules(_ThirdRules):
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
