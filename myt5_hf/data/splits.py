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
from myt5_hf.data.listing import Group, Listing, Sides, list_pattern
from myt5_hf.data.neighbours import WORD, column_flags, glued_splits, overlooked_sides, warn_if_splits_are_mixed
from myt5_hf.data.path_rules import RULES, PathRules
from myt5_hf.data.pattern_advice import pattern_advice
from myt5_hf.data.patterns import is_pattern
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import LAST_RESORTS, TEXT, detect_format
from myt5_hf.files.pair_lines import CMUDICT, PAIR_LAYOUTS, find_pair_layout
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import STDIO, PathLike, UnknownFormatError, format_suffix, rereadable
from myt5_hf.languages import is_among_other_words, language_pair, may_be_a_pair

_MAX_DEPTH = 4
# MUSE's `de-en.0-5000.txt` and `de-en.5000-6500.txt` are splits of `de-en.txt`, and no shards.
_RANGE_OF_WORDS = re.compile(r"\.\d+-\d+$")
# CMUdict's lists of phones and of punctuation.
_BESIDE_CMUDICT = (".phones", ".symbols", ".vp")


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
    has_own_name: bool
    """Whether its own name says more than its split."""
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
    wanted: Collection[str] = (),
) -> Listing:
    """Lists the files of a split that a pattern matches or a folder has, or the one file that is given.

    With `tagged`, text files are taken one by one, and otherwise as aligned text. Top folders in
    `leave_out` belong to other tasks. A file that is named for one of the `wanted` languages is no version of another.
    """
    if is_pattern(source):
        return list_pattern(source, split, tagged, encoding)
    data = Path(source)
    is_standard_input = str(source) == STDIO
    if not data.exists() and not is_standard_input:
        raise MyT5Error(f"there is no file or folder {data}")
    if data.is_dir() and not is_saved_dataset(data):
        finder = _Finder(data, tagged, encoding, rules, split, wanted)
        finder.add_folder(leave_out)
    else:
        source = rereadable(STDIO if is_standard_input else source)
        finder = _Finder(Path(source).parent, tagged, encoding, rules, split)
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
    split: str
    wanted: Collection[str] = ()
    listing: Listing = field(default_factory=Listing)
    refusals: list[UnknownFormatError] = field(default_factory=list)
    """The errors of the files that were skipped for their format."""
    candidates: list[_File] = field(default_factory=list)
    """The files of the split that can be read, before they are grouped."""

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
                self._refuse_overlooked_sides([Path(source)], list_files(self.root, 1) if layout else [])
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

    def add_folder(self, leave_out: Collection[str]) -> None:
        """Adds the files of the split."""
        too_deep: list[Path] = []
        paths = list_files(self.root, _MAX_DEPTH, too_deep)
        own_paths = []
        other_tasks = {}
        for path in filter(is_data, paths):
            parts = path.relative_to(self.root).parts
            if len(parts) > 2 and parts[0] in leave_out:
                other_tasks[str(self.root / parts[0])] = "it is the folder of another task"
            else:
                own_paths.append(path)
        files = [self._describe(path, {}) for path in own_paths]
        glued = {}
        if self.rules.compares_neighbours and not any(file.split for file in files):
            glued = glued_splits([path.relative_to(self.root) for path in own_paths])
            files = [self._describe(path, glued) for path in own_paths]

        chosen = self._of_split(files)
        if not chosen:
            self._refuse_if_all_unreadable(files)
        chosen = self._readable(self._best_named(chosen))
        self.candidates = self._without_lists_of_phones(self._without_variants(chosen))
        self._refuse_overlooked_sides([file.path for file in self.candidates if file.kind == TEXT], paths)
        self._add_groups(self.candidates)
        if self.refusals and not self.listing.groups:
            raise self.refusals[0]
        self._doubt_a_lone_language()
        self._advise(files, glued)

        # These come last, as a summary lists only the first few.
        self.listing.skipped |= other_tasks | skipped_for_suffix(paths)
        for folder in too_deep:
            self._skip(folder, f"only {_MAX_DEPTH - 1} levels of folders are searched")

    def _skip(self, path: Path, reason: str) -> None:
        self.listing.skipped[str(path)] = reason

    # Saying what works

    def _advice_for(self, files: Sequence[_File]) -> str:
        languages = {file.path: self._language_among(file.names) for file in files}
        of_groups = {Path(path): group.language for group in self.listing.groups for path in group.paths}
        languages = {path: of_groups.get(path, language) for path, language in languages.items()}
        return pattern_advice(self.root, languages, self.split)

    def _advise(self, files: list[_File], glued: dict[str, str]) -> None:
        """Warns of the guesses that would spoil a run if they were wrong, and notes a pattern for any other."""
        groups = self.listing.groups
        paths = {Path(path) for group in groups for path in group.paths}
        read = [file for file in files if file.path in paths]
        if not self.listing.splits:
            warn_if_splits_are_mixed([file.path for file in read], self.root)
        unnamed = [group.label for group in groups if group.label and not group.language and not group.sides]
        if read and glued:
            guess = f"the splits are guessed from the words {', '.join(sorted(glued))}"
            warnings.warn(f"{guess}; to confirm that, {self._advice_for(read)}", stacklevel=1)
        elif unnamed and any(group.language for group in groups):
            guess = f"{unnamed[0]} is no known language, but is read beside others that are"
            warnings.warn(f"{guess}; to say which names are languages, {self._advice_for(read)}", stacklevel=1)
        elif any(group.doubt for group in groups):
            self.listing.advice.append(f"to leave nothing to be guessed, {self._advice_for(read)}")

        refused = {str(error).partition(" is ")[0] for error in self.refusals}
        left_out = [file for file in files if str(file.path) in self.listing.skipped.keys() - refused]
        if left_out:
            alike = left_out[:1] if groups else left_out
            self.listing.advice.append(f"to read {left_out[0].path.name}, {self._advice_for(alike)}")

    def _refuse_overlooked_sides(self, texts: list[Path], beside: list[Path]) -> None:
        """Refuses text that would be misread without a side that its suffix keeps from being data."""
        if self.tagged or not self.rules.compares_neighbours:
            return
        for path in texts:
            name = self._side_of(stem(path))[0]
            sides = [other for other in texts if other.parent == path.parent and self._side_of(stem(other))[0] == name]
            are_references = all(side.suffix[1:].isdecimal() for side in sides)
            if (len(sides) == 1 or are_references) and (overlooked := overlooked_sides(path, beside, self.encoding)):
                sides = sorted([*sides, *overlooked])
                advice = pattern_advice(self.root, dict.fromkeys(sides), self.split)
                raise MyT5Error(
                    f"{overlooked[0]} is not read because of its suffix, but has as many lines as {path.name}. If they "
                    f"belong together, {advice}, with {column_flags(sides)}"
                )

    def _same_split_twice(self, one: PathLike, other: PathLike, label: str) -> MyT5Error:
        advice = self._advice_for(self.candidates)
        return MyT5Error(f"{one} and {other} are both the same split of {label or 'the data'}; give one, or {advice}")

    # Choosing the files

    def _describe(self, path: Path, glued: dict[str, str]) -> _File:
        parts = [*path.relative_to(self.root).parts[:-1], stem(path)]
        parts = [WORD.sub(lambda word: glued.get(word[0], word[0]), part) for part in parts]
        parsed = [self.rules.parse(part, self.split) for part in parts]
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
            has_own_name=bool(self.rules.parse(parts[-1], split).rest),
        )

    def _of_split(self, files: list[_File]) -> list[_File]:
        self.listing.splits = {file.split for file in files if file.split}
        if not self.listing.splits:
            return files
        for file in files:
            if not file.split:
                self._skip(file.path, "its name has no split")
        return [file for file in files if file.split == canonical_split(self.split)]

    def _best_named(self, files: list[_File]) -> list[_File]:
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
                self._skip(file.path, f"another file is a better match for the {self.split} split")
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
        return detect_format(path, self.encoding, wants_pairs=self.rules.knows_pair_formats and not self.tagged)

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

    def _without_variants(self, files: list[_File]) -> list[_File]:
        variants = self.rules.variants([file.path for file in files], self.split)
        for path, original in list(variants.items()):
            if self._side_of(stem(path))[0] == self._side_of(stem(original))[0] and reference_suffix(stem(path)):
                del variants[path]  # `dev.ref.1` is no version of `dev.ref`
            elif self.rules.parse(stem(path), self.split).rest in self.wanted:
                del variants[path]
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
            if file.kind in LAST_RESORTS:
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
        if not file.has_own_name:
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
            raise self._same_split_twice(one.path, other.path, label)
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
                raise self._same_split_twice(groups[group.label].paths[0], found[0].path, group.label)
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
        elif is_among_other_words(group.language, names) or self._has_rival(group, names):
            group.doubt = _guessed(group.language, "a part of the name")
        elif may_be_a_pair(group.language):
            pair = group.language.replace("_", "2")
            group.doubt = (
                f"reading {group.language} as one language with its region is a guess; if it is a language pair, "
                f"write it as {pair}"
            )
        return group

    def _has_rival(self, group: Group, names: Sequence[str]) -> bool:
        """Whether another well-known language stands beside the group's, as in `questions.yor.en`."""
        words = [word for name in names for word in name.split(".")]
        codes = {self.rules.code(word, common_only=True) for word in words} - {None}
        return not group.direction and len(codes) > 1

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
            "if they are versions of the same data, give only one, or a pattern with its number",
            stacklevel=1,
        )


def _beside_cmudict(path: PathLike) -> list[Path]:
    """Where the lists of `cmudict.dict` or `cmudict-0.7b` would be."""
    base = os.fspath(path).removesuffix(".dict")
    return [Path(base + suffix) for suffix in _BESIDE_CMUDICT]
