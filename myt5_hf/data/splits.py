"""Finds the files of one split of a task's data, and groups them by language.

In a folder this takes four steps: read each file's split from its path, keep the files of the split
that is asked for, drop other versions of the same data, and group the rest.
"""

import os
import re
import warnings
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from myt5_hf.data.file_names import (
    canonical_split,
    is_data,
    list_files,
    reference_suffix,
    skipped_for_suffix,
    stem,
)
from myt5_hf.data.path_rules import RULES, PathRules
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.conllu import CONLLU, looks_like_conllu
from myt5_hf.files.formats import DELIMITED, TAGGED, TEXT, detect_format
from myt5_hf.files.pair_lines import CMUDICT, PAIR_LAYOUTS, find_pair_layout
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import STDIO, PathLike, UnknownFormatError, format_suffix, rereadable
from myt5_hf.files.text import sample_lines
from myt5_hf.files.tmx import TMX, xml_root
from myt5_hf.languages import is_among_other_words, language_pair, may_be_a_pair

_MAX_DEPTH = 4
# MUSE's `de-en.0-5000.txt` and `de-en.5000-6500.txt` are splits of `de-en.txt`, and no shards.
_RANGE_OF_WORDS = re.compile(r"\.\d+-\d+$")
# CMUdict's lists of phones and of punctuation.
_BESIDE_CMUDICT = (".phones", ".symbols", ".vp")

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


@dataclass
class _File:
    path: Path
    split: str | None
    names: list[str]
    """Its folders and its own name, without the split and shard number. None is empty."""
    is_deep: bool
    """Whether it is more than one folder down."""
    is_plainly_named: bool
    """Whether it or a folder is named for nothing but the split."""
    is_shard: bool
    kind: str = ""
    """Its format, once it has been opened."""

    @property
    def is_first_choice(self) -> bool:
        """Whether it is where one would look first, like `train.jsonl` or `train/de.jsonl`."""
        return self.is_plainly_named and not self.is_deep


def find_split(
    source: PathLike,
    split: str,
    tagged: bool,
    encoding: str | None = None,
    leave_out: Collection[str] = (),
    *,
    rules: PathRules = RULES,
) -> Listing:
    """Lists the files of a split in a folder, or the one file that is given.

    With `tagged`, text files are taken one by one, and otherwise as aligned text. Top folders in
    `leave_out` belong to other tasks.
    """
    data = Path(source)
    is_standard_input = str(source) == STDIO
    if not data.exists() and not is_standard_input:
        raise MyT5Error(f"there is no file or folder {data}")
    if data.is_dir() and not is_saved_dataset(data):
        finder = _Finder(data, tagged, encoding, rules)
        finder.add_folder(split, leave_out)
    else:
        source = rereadable(STDIO if is_standard_input else source)
        finder = _Finder(Path(source).parent, tagged, encoding, rules)
        finder.add_one_file(source)
    finder.listing.has_several_languages = len(finder.listing.groups) > 1
    return finder.listing


@dataclass
class _Finder:
    """Fills a listing with what is in the folder `root`."""

    root: Path
    tagged: bool
    encoding: str | None
    rules: PathRules
    listing: Listing = field(default_factory=Listing)
    refusals: list[UnknownFormatError] = field(default_factory=list)
    """The errors of the files that were skipped for their format."""

    def add_one_file(self, source: PathLike) -> None:
        """Adds a file that the user has named. Plain text brings the files that are aligned with it."""
        kind = self._format_of(source)
        name = stem(source)
        aligned = []
        if kind == TEXT and not self.tagged:
            layout = self._pair_layout(source)
            if not layout or not self._is_no_side(source):
                aligned = self._aligned_with(name)
            if len(aligned) < 2:
                if self.refusals and not layout:
                    raise self.refusals[0]
                kind = layout or TEXT
        if len(aligned) > 1:
            name = self._side_of(name)[0]
        elif kind in PAIR_LAYOUTS:
            name = _RANGE_OF_WORDS.sub("", name)

        rest, _ = self.rules.split_number(self.rules.parse(name).rest)
        group = self._new_group([rest])
        if len(aligned) > 1:
            group.sides = {self._side_of(stem(path))[1]: path for path in aligned}
        else:
            group.files = [(source, kind)]
        self.listing.groups = [group]
        self._doubt_a_lone_language()

    def add_folder(self, split: str, leave_out: Collection[str]) -> None:
        """Adds the files of one split."""
        too_deep: list[Path] = []
        paths = list_files(self.root, _MAX_DEPTH, too_deep)
        files = []
        other_tasks = {}
        for path in filter(is_data, paths):
            parts = path.relative_to(self.root).parts
            if len(parts) > 2 and parts[0] in leave_out:
                other_tasks[str(self.root / parts[0])] = "it is the folder of another task"
            else:
                files.append(self._describe(path, split))

        chosen = self._of_split(files, split)
        if not chosen:
            self._refuse_if_all_unreadable(files)
        chosen = self._best_named(chosen, split)
        chosen = self._readable(chosen)
        chosen = self._without_variants(chosen, split)
        self._add_groups(self._without_lists_of_phones(chosen))
        if self.refusals and not self.listing.groups:
            raise self.refusals[0]
        self._doubt_a_lone_language()

        # These come last, as a summary lists only the first few.
        self.listing.skipped |= other_tasks | skipped_for_suffix(paths)
        for folder in too_deep:
            self._skip(folder, f"only {_MAX_DEPTH - 1} levels of folders are searched")

    def _skip(self, path: Path, reason: str) -> None:
        self.listing.skipped[str(path)] = reason

    # Choosing the files

    def _describe(self, path: Path, asked: str) -> _File:
        parts = [*path.relative_to(self.root).parts[:-1], stem(path)]
        parsed = [self.rules.parse(part, asked) for part in parts]
        # Of several parts that name a split, the first that says nothing else decides.
        with_split = [name for name in parsed if name.split]
        deciding = min(with_split, key=lambda name: bool(name.rest), default=None)
        split = deciding.split if deciding else None

        names = []
        for part, name in zip(parts, parsed, strict=True):
            repeats_split = name.split == split and self.rules.drops_repeated_split
            if not name.split or name is deciding or repeats_split:
                names.append(name.rest)
            else:
                names.append(part)  # in `train/test_cases.jsonl`, "test" is only a word
        return _File(
            path,
            split,
            names=[name for name in names if name],
            is_deep=len(parts) > 2,
            is_plainly_named=deciding is not None and not deciding.rest,
            is_shard=parsed[-1].is_shard,
        )

    def _of_split(self, files: list[_File], split: str) -> list[_File]:
        self.listing.splits = {file.split for file in files if file.split}
        if not self.listing.splits:
            return files
        for file in files:
            if not file.split:
                self._skip(file.path, "its name has no split")
        return [file for file in files if file.split == canonical_split(split)]

    def _best_named(self, files: list[_File], split: str) -> list[_File]:
        """`train.jsonl` is not joined by `train_old.jsonl`, nor by a copy deeper down."""
        folders_with_plain_names = {file.path.parent for file in files if file.is_plainly_named}
        has_first_choice = any(file.is_first_choice for file in files)

        def has_better_rival(file: _File) -> bool:
            if file.is_deep and has_first_choice:
                return True
            if file.is_plainly_named:
                return False
            if file.path.parent in folders_with_plain_names:
                return True
            return has_first_choice and not self._language_among(file.names)

        kept = []
        for file in files:
            if has_better_rival(file):
                self._skip(file.path, f"another file is a better match for the {split} split")
            else:
                kept.append(file)
        return kept

    def _readable(self, files: list[_File]) -> list[_File]:
        """Skips files of unknown formats. A damaged file of a known format is an error."""
        readable = []
        for file in files:
            try:
                file.kind = self._format_of(file.path)
                readable.append(file)
            except UnknownFormatError as error:
                self._skip_refused(file.path, error)
        return readable

    def _skip_refused(self, path: Path, error: UnknownFormatError) -> None:
        self._skip(path, str(error).removeprefix(f"{path} "))
        self.refusals.append(error)

    def _refuse_if_all_unreadable(self, files: list[_File]) -> None:
        """That a split is missing would mislead, if no other split can be read either."""
        refusals = []
        for file in files:
            try:
                self.rules.check_lines_are_examples(file.path, self.encoding)
            except UnknownFormatError as error:
                refusals.append(error)
            except MyT5Error:  # a damaged file is reported when its own split is read
                return
            else:
                return
        if refusals:
            raise refusals[0]

    def _format_of(self, path: PathLike) -> str:
        self.rules.check_lines_are_examples(path, self.encoding)
        kind = detect_format(path, self.encoding)
        if kind in (TEXT, DELIMITED, TAGGED) and self.rules.knows_pair_formats and not self.tagged:
            opening = sample_lines(path, self.encoding)
            if xml_root(opening) == "tmx":
                return TMX
            if looks_like_conllu(path, opening):
                return CONLLU
        return kind

    def _pair_layout(self, path: PathLike) -> str | None:
        """The layout of a text file that may have a pair on each line."""
        if self.tagged or not self.rules.knows_pair_formats:
            return None
        return find_pair_layout(path, self.encoding)

    def _is_no_side(self, path: PathLike) -> bool:
        """Whether a file is named as no side of aligned text is: for a pair of languages, a split, or a dictionary."""
        name = stem(path)
        ending = self._side_of(name)[1]
        if language_pair(ending) or self.rules.parse(f".{ending}").split or _RANGE_OF_WORDS.search(name):
            return True
        return any(beside.exists() for beside in _beside_cmudict(path))

    def _without_variants(self, files: list[_File], split: str) -> list[_File]:
        variants = self.rules.variants([file.path for file in files], split)
        for path, original in list(variants.items()):
            if self._side_of(stem(path))[0] == self._side_of(stem(original))[0] and reference_suffix(stem(path)):
                del variants[path]  # `dev.ref.1` is no version of `dev.ref`
            else:
                self._skip(path, f"it seems to be another version of {original.name}")
        return [file for file in files if file.path not in variants]

    def _without_lists_of_phones(self, files: list[_File]) -> list[_File]:
        """CMUdict comes with small tables that describe it."""
        if not any(format_suffix(file.path) in _BESIDE_CMUDICT for file in files):
            return files
        described: dict[Path, Path] = {}
        for file in files:
            if file.kind == TEXT and self._pair_layout(file.path) == CMUDICT:
                described |= dict.fromkeys(_beside_cmudict(file.path), file.path)
        for file in files:
            if file.path in described:
                self._skip(file.path, f"it only describes {described[file.path].name}")
        return [file for file in files if file.path not in described]

    # Grouping them

    def _add_groups(self, files: list[_File]) -> None:
        """Tables and aligned text come first. Only without them are TMX and text with a pair per line read."""
        tables = []
        texts = []
        last_resorts = []
        for file in files:
            if file.kind == TEXT and self._is_no_side(file.path):
                file.kind = self._pair_layout(file.path) or TEXT
            if file.kind in (TMX, *PAIR_LAYOUTS):
                last_resorts.append(file)
            elif file.kind == TEXT and not self.tagged:
                texts.append(file)
            else:
                tables.append(file)
        groups = self._table_groups(tables)

        for file in self._add_aligned_groups(texts, groups):
            file.kind = self._pair_layout(file.path) or TEXT
            if file.kind == TEXT:
                self._skip(file.path, "it is plain text, and has no single matching file beside it")
            else:
                last_resorts.append(file)
        if groups:
            for file in last_resorts:
                self._skip(
                    file.path, f"its format ({file.kind}) is not read together with other files; give it by itself"
                )
        else:
            for file in last_resorts:
                file.names = [_RANGE_OF_WORDS.sub("", name) for name in file.names]
            groups = self._table_groups(last_resorts)
        self.listing.groups = list(groups.values())

    def _table_groups(self, files: list[_File]) -> dict[str, Group]:
        groups: dict[str, Group] = {}
        members: dict[str, list[_File]] = {}
        numbers: dict[str, list[int]] = {}
        for file in files:
            names, number = self._without_number(file)
            group = self._new_group(names)
            groups.setdefault(group.label, group)
            members.setdefault(group.label, []).append(file)
            if number is not None:
                file.is_shard = True
                numbers.setdefault(group.label, []).append(number)
        for label, group in groups.items():
            group.files = [(file.path, file.kind) for file in self._without_duplicates(members[label], label)]
            _warn_of_gaps(group, numbers.get(label, []))
        return groups

    def _without_number(self, file: _File) -> tuple[list[str], int | None]:
        """The file's names without a shard's bare number, and that number. A folder's number stays."""
        has_own_name = self.rules.parse(stem(file.path), file.split).rest != ""
        if not has_own_name:
            return file.names, None
        rest, number = self.rules.split_number(file.names[-1])
        return [*file.names[:-1], rest], number

    def _without_duplicates(self, files: list[_File], label: str) -> list[_File]:
        """Shards belong together. Of the same data in two formats, the usual one is taken, and else neither."""
        if len(files) == 1 or self._are_shards(files):
            return files
        usual_suffixes = [*JSON_LINES_SUFFIXES, *TABLE_SUFFIXES]
        if self.tagged:
            usual_suffixes += [".txt", ".conll"]
        usual = [file for file in files if format_suffix(file.path) in usual_suffixes and file.is_first_choice]
        if len(usual) != 1:
            one, other, *_ = usual or files
            raise _same_split_twice(one.path, other.path, label)
        for file in files:
            if file is not usual[0]:
                self._skip(file.path, f"{usual[0].path.name} is used")
        return usual

    def _are_shards(self, files: list[_File]) -> bool:
        has_copies = len({stem(file.path) for file in files}) < len(files)
        if has_copies and self.rules.refuses_copies_of_shards:
            return False
        return all(file.is_shard for file in files) and len({file.path.parent for file in files}) == 1

    def _add_aligned_groups(self, files: list[_File], groups: dict[str, Group]) -> list[_File]:
        """Adds the text files that belong together to `groups`, and returns the others."""
        unmatched = []
        aligned: dict[tuple[Path, str], list[_File]] = {}
        for file in files:
            shared = self._side_of(file.names[-1])[0] if file.names else ""
            aligned.setdefault((file.path.parent, shared), []).append(file)

        numbers: dict[tuple[Path, str], list[int]] = {}
        for (folder, shared), found in aligned.items():
            sides: Sides = {self._side_of(file.names[-1])[1]: file.path for file in found if file.names}
            if len(sides) < 2 or len(sides) < len(found):
                unmatched += found
                continue

            rest, number = self.rules.split_number(shared)
            group = self._new_group([*found[0].names[:-1], rest])
            if group.label not in groups:
                group.sides = sides
                groups[group.label] = group
            elif number is not None and (folder, group.label) in numbers:
                groups[group.label].further_sides.append(sides)
            else:
                raise _same_split_twice(groups[group.label].paths[0], found[0].path, group.label)
            if number is not None:
                numbers.setdefault((folder, group.label), []).append(number)
        for (_, label), shard_numbers in numbers.items():
            _warn_of_gaps(groups[label], shard_numbers)
        return unmatched

    def _aligned_with(self, name: str) -> list[Path]:
        """The files whose names differ from this one only in their side, with the file itself."""
        shared, _ = self._side_of(name)
        if not shared:
            return []
        beside = [path for path in list_files(self.root, 1) if path.is_file() and stem(path) != shared]
        aligned = [path for path in beside if self._side_of(stem(path))[0] == shared]
        self.listing.skipped |= skipped_for_suffix(aligned)
        readable = []
        for path in filter(is_data, aligned):
            try:
                self.rules.check_lines_are_examples(path, self.encoding)
                readable.append(path)
            except UnknownFormatError as error:
                self._skip_refused(path, error)
        return readable

    def _side_of(self, name: str) -> tuple[str, str]:
        """What aligned files share, and what tells them apart: `news` and `de`, of `news.de` or `news_de`."""
        reference = reference_suffix(name)
        if self.rules.knows_pair_formats and re.search("[._-]", reference):
            return name.removesuffix(reference)[:-1], reference
        cut = name.rfind(".")
        if cut < 0 and not self.rules.language_in(name):
            cut = max(name.rfind("_"), name.rfind("-"))
        return name[: max(cut, 0)], name[cut + 1 :]

    # Naming the groups

    def _new_group(self, names: Sequence[str]) -> Group:
        """Makes an empty group for the files that have these names below the root."""
        names = [name for name in names if name]
        outer_names = self._outer_names()
        label = next(filter(self.rules.language_in, names), names[0] if names else "")
        words = [word for name in (*reversed(names), *outer_names) for word in name.split(".")]
        direction = next(filter(None, map(language_pair, words)), None)
        group = Group(label, self._language_among(names), direction)

        if not group.language:
            self._guess_from_outer_folder(group, outer_names)
        elif is_among_other_words(group.language, names):
            group.doubt = _guessed(group.language, "a part of the name")
        elif may_be_a_pair(group.language):
            pair = group.language.replace("_", "2")
            group.doubt = (
                f"reading {group.language} as one language with its region is a guess; if it is a language pair, "
                f"write it as {pair}"
            )
        return group

    def _outer_names(self) -> list[str]:
        """The root's own name. If that is only a split, the name of the folder above it too."""
        root = self.root.resolve()
        name = self.rules.parse(root.name)
        if name.split and not name.rest:
            return [self.rules.parse(root.parent.name).rest]
        return [name.rest]

    def _guess_from_outer_folder(self, group: Group, outer_names: list[str]) -> None:
        """Such a folder speaks only for a well-known language: it may as well be somebody's name."""
        language = self._language_among(outer_names, common_only=True)
        if not language:
            return
        if self.rules.is_ambiguous(language):
            advice = f"if it is a language, pass --target-language {language}"
            group.doubt = f"the folder's name {language} is not treated as a language; {advice}"
        else:
            group.language = language
            group.doubt = _guessed(language, "the folder's name")

    def _doubt_a_lone_language(self) -> None:
        """Most words of three letters are some rare language's code. Beside other languages, they mean it."""
        named = [group for group in self.listing.groups if group.language]
        if len(named) != 1 or named[0].doubt:
            return
        language = str(named[0].language)
        is_rare = self.rules.code(language) and not self.rules.code(language, common_only=True)
        if is_rare or self.rules.is_ambiguous(language):
            named[0].doubt = _guessed(language, "the path")

    def _language_among(self, names: Sequence[str], common_only: bool = False) -> str | None:
        found = (self.rules.language_in(name, common_only) for name in names)
        return next(filter(None, found), None)


def _guessed(language: str, source: str) -> str:
    return f"the language {language} is a guess from {source}; to confirm or change it, pass --target-language"


def _warn_of_gaps(group: Group, numbers: list[int]) -> None:
    """`train_100` and `train_1000` may be two sizes of the same data."""
    if numbers and max(numbers) - min(numbers) >= len(numbers):
        warnings.warn(
            f"{group.paths[0]} and the files like it are joined as shards, but their numbers have gaps; "
            "if they are versions of the same data, give only one",
            stacklevel=1,
        )


def _beside_cmudict(path: PathLike) -> list[Path]:
    """Where the lists of `cmudict.dict` or `cmudict-0.7b` would be."""
    base = os.fspath(path).removesuffix(".dict")
    return [Path(base + suffix) for suffix in _BESIDE_CMUDICT]


def _same_split_twice(one: PathLike, other: PathLike, label: str) -> MyT5Error:
    return MyT5Error(f"{one} and {other} are both the same split of {label or 'the data'}; give one, or its folder")
