"""The rules by which a path becomes a language, for task data and corpora alike.

docs/data.md has them as a table. They are the methods of one class, so that `compat/path_rules.py` can
replace those that have changed.
"""

import re
from collections.abc import Iterable
from pathlib import Path

from myt5_hf import languages
from myt5_hf.data.file_names import Name, parse_name, stem
from myt5_hf.data.tasks import translation_prefix
from myt5_hf.files.refused_formats import refuse_structured_text
from myt5_hf.files.streams import PathLike

# Codes of well-known languages that are also usual names for a project's folder: machine translation,
# machine learning, speech translation, cross-validation, information extraction and so on.
_AMBIGUOUS_CODES = frozenset("mt ml st cv ie nn sa io os ts my".split())
# `0`, `de_0`, `train0`
_NUMBERED = re.compile(r"(?:(?P<rest>.+)[._ -]|train|dev|valid|test|data)?(?P<number>\d+)")
_LATIN_AMERICAN_SPANISH = ("es-419", "es_419")
# How some data sets write a split or a shard, and the usual way to write it.
_USUAL_SPELLINGS = (
    # `train1`. A year, as in `test2016`, makes a test set of its own.
    (re.compile(r"(?<![^._ -])(train|dev|valid|val|test)(\d{1,3})(?![^._ -])", re.IGNORECASE), r"\1_\2"),
    # SIGMORPHON's `deu.trn` and `deu.tst`.
    (re.compile(r"\.trn$"), ".train"),
    (re.compile(r"\.tst$"), ".test"),
    # Spark's `part-00000-<id>-c000.snappy`.
    (re.compile(r"^(part-\d+)-.+[.-]c\d{3}(?:\.\w+)?$"), r"\1"),
)
# Universal Dependencies has `ru_syntagrus-ud-train-a` and `de_hdt-ud-train-a-1`.
_LETTER_OF_A_SHARD = re.compile(r"(?<=-ud-train)-[a-z](?:-\d+)?$")


class PathRules:
    """Today's rules."""

    drops_repeated_split = True
    """Whether `train/ady_train.tsv` is `ady`."""
    refuses_copies_of_shards = True
    """Whether one shard in two formats is an error."""
    knows_pair_formats = True
    """Whether CoNLL-U, dictionaries, `a ||| b` and files such as `dev.ref.0` are recognised."""
    compares_neighbours = True
    """Whether a file's neighbours can show its split, as for `trainset.csv`, or that it is a side of aligned text."""

    def parse(self, name: str, asked: str | None = None) -> Name:
        """Takes a name apart, however it writes its split or shard. `asked` is as for `parse_name`."""
        if _LETTER_OF_A_SHARD.search(name):
            return parse_name(_LETTER_OF_A_SHARD.sub("", name), asked)._replace(is_shard=True)
        parsed = parse_name(name, asked)
        if parsed.split:  # in `train.trn`, the suffix is Trinitario
            return parsed
        for spelling, usual in _USUAL_SPELLINGS:
            name = spelling.sub(usual, name)
        return parse_name(name, asked)

    def code(self, name: str, common_only: bool = False) -> str | None:
        """Returns the ISO 639-3 code of a name that is a language as a whole."""
        return languages.iso_code(name, common_only)

    def language_in(self, name: str, common_only: bool = False) -> str | None:
        """Returns the part of a name that is a language, or a pair of them."""
        return languages.language_in(name, common_only)

    def is_ambiguous(self, language: str) -> bool:
        """Tells whether a folder of this name is more likely to mean something else."""
        return language.lower() in _AMBIGUOUS_CODES

    def split_number(self, name: str) -> tuple[str, int | None]:
        """Takes a shard's bare number off the end of a name: `de_1` gives `de` and 1."""
        found = _NUMBERED.fullmatch(name)
        if not found or name.endswith(_LATIN_AMERICAN_SPANISH):
            return name, None
        return found["rest"] or "", int(found["number"])

    def variants(self, paths: Iterable[Path], asked: str | None = None) -> dict[Path, Path]:
        """Finds the files that are another version of one beside them, and returns that one for each.

        `train_nontok.es` is a version of `train.es`: it has the same split, and only adds words to the
        name. `bn_cs_train` is no version of `bn_train`, as its words make another language.
        """
        # Shards have the same rest, so that there are few names to compare.
        by_rest: dict[tuple[Path, str], dict[str, list[Path]]] = {}
        for path in paths:
            name = self.parse(stem(path), asked)
            if name.split:
                by_rest.setdefault((path.parent, name.split), {}).setdefault(name.rest, []).append(path)

        variants: dict[Path, Path] = {}
        for neighbours in by_rest.values():
            words = {rest: set(re.findall(r"[^._ -]+", rest)) for rest in neighbours}
            for rest, files in neighbours.items():
                for plainer in neighbours:
                    if words[plainer] < words[rest] and self.language_in(rest) in (None, self.language_in(plainer)):
                        variants |= dict.fromkeys(files, neighbours[plainer][0])
                        break
        return variants

    def check_lines_are_examples(self, path: PathLike, encoding: str | None) -> None:
        """Refuses a text file whose lines must not be taken one by one."""
        refuse_structured_text(path, encoding)

    def prefix(self, language: str) -> str:
        """Returns what the inputs of a translation into this language begin with."""
        return translation_prefix(language)


RULES = PathRules()
