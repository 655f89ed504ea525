"""One split of a task's data, wherever it is and whatever its format. Needs no torch."""

import hashlib
import json
import os
import re
import warnings
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_low
from typing import Any

from myt5_hf.data.columns import Example, Fields, Needs, choose_fields
from myt5_hf.data.file_names import canonical_split
from myt5_hf.data.splits import Group, Listing, find_split
from myt5_hf.data.tasks import METRIC_OF_TASK, UNNAMED_LANGUAGE, target_code
from myt5_hf.diagnostics import skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import (
    DELIMITED,
    FORMAT_SUFFIXES,
    TAGGED,
    TEXT,
    open_aligned,
    open_table,
    with_languages_as_columns,
)
from myt5_hf.files.streams import PathLike, format_suffix
from myt5_hf.files.table import EARLIER_QUOTES, ReadOptions, Table
from myt5_hf.hub.datasets import hub_configs, hub_table, open_hub_splits
from myt5_hf.languages import language_in, language_pair, same_language

DATA_RULES = 2
_REPORTED_BAD_RECORDS = 3
_HEADER = ("input", "target")


@dataclass(frozen=True)
class DataOptions(ReadOptions):
    languages: Sequence[str] | None = None
    target_language: str | None = None
    """Names the language of data that does not say it."""
    skip_bad_records: bool = False
    validation_share: float | None = None
    token: str | None = None
    earlier_rules: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.languages, str):
            object.__setattr__(self, "languages", [self.languages])
        elif self.languages is not None:
            object.__setattr__(self, "languages", list(self.languages))


def options_for_run(options: DataOptions, stored: Mapping[str, object] | None) -> DataOptions:
    """The options with which to resume a run. `stored` is what the run recorded, or None for a new run."""
    if stored is None or "data_rules" in stored:
        return options
    return replace(options, earlier_rules=True, quotes=EARLIER_QUOTES)


def options_for_checkpoint(options: DataOptions, record: Mapping[str, Any]) -> DataOptions:
    """The options with which `validation_share` gives the rows that a checkpoint was not trained on."""
    if not options.validation_share:
        return options
    return options_for_run(options, record.get("finetuning"))


@dataclass
class Part:
    """One language of a split."""

    name: str
    """Its key in results: the language, or else what tells its files from the others'."""
    label: str
    language: str | None
    tables: list[tuple[Table, Fields]]
    prefix: str = ""
    keeps: Callable[[str], bool] | None = None
    """Which inputs are its own, where a share of the file is held out."""
    input_sizes: "array[int]" = field(default_factory=lambda: array("I"))
    target_sizes: "array[int]" = field(default_factory=lambda: array("I"))
    bad_records: int = 0

    @property
    def source(self) -> str:
        """Its first file, for messages."""
        return self.tables[0][0].name


@dataclass
class Split:
    name: str
    parts: list[Part]
    listing: Listing
    skip_bad_records: bool = False
    first_example: Example | None = None

    def examples(self, part: Part) -> Iterator[Example]:
        """Reads the files anew, and notes what `summary` reports."""
        part.bad_records = 0
        del part.input_sizes[:], part.target_sizes[:]
        for example in self.plain_examples(part, self._skipper(part)):
            if part.keeps is None or part.keeps(example.input):
                if part.prefix:
                    example = Example(part.prefix + example.input, example.target)
                part.input_sizes.append(len(example.input))
                part.target_sizes.append(len(example.target))
                self.first_example = self.first_example or example
                yield example
        if not part.input_sizes:
            raise MyT5Error(f"{part.tables[0][0].name} has no examples")

    def plain_examples(self, part: Part, on_error: Callable[[MyT5Error], None] | None) -> Iterator[Example]:
        for table, fields in part.tables:
            table.passed_over.clear()
            for number, record in table.rows(on_error):
                try:
                    example = fields.convert(record)
                except MyT5Error as error:
                    placed = MyT5Error(f"{table.place(number)}: {error}")
                    if on_error is None:
                        raise placed from None
                    on_error(placed)
                else:
                    if example is not None:
                        yield example

    def _skipper(self, part: Part) -> Callable[[MyT5Error], None] | None:
        def skip(error: MyT5Error) -> None:
            part.bad_records += 1
            if part.bad_records <= _REPORTED_BAD_RECORDS:
                warnings.warn(f"skipped {error}", stacklevel=1)

        return skip if self.skip_bad_records else None

    def read(self) -> dict[str, list[Example]]:
        return {part.name: list(self.examples(part)) for part in self.parts}

    @property
    def bad_records(self) -> int:
        return sum(part.bad_records for part in self.parts)

    def summary(self, with_example: bool = False) -> list[str]:
        """What the last pass through the examples found."""
        total = sum(len(part.input_sizes) for part in self.parts)
        lines = [f"{self.name}: {total:,} examples in {len(self.parts)} language{'s' * (len(self.parts) != 1)}"]
        for part in self.parts:
            table, fields = part.tables[0]
            files = table.name + (f" and {len(part.tables) - 1} more" if len(part.tables) > 1 else "")
            passed = sum((table.passed_over for table, _ in part.tables), Counter({"bad records": part.bad_records}))
            title = part.name if part.language else f"{part.name} (no language named)"
            lines += [
                f"  {title}: {len(part.input_sizes):,} from {files}",
                f"    {table.format}; columns {table.list_columns()}; reading {fields.description}"
                + (f"; prefix {part.prefix!r}" if part.prefix else ""),
                f"    characters: inputs {_sizes(part.input_sizes)}, targets {_sizes(part.target_sizes)}",
                *(f"    {note}" for note in table.notes),
                *(f"    passed over: {count:,} {what}" for what, count in passed.items()),
            ]
        lines += skipped_lines(self.listing.skipped)
        if with_example and self.first_example:
            lines.append(f"  first example: {json.dumps(self.first_example._asdict(), ensure_ascii=False)[:600]}")
        return lines


def _sizes(sizes: Sequence[int]) -> str:
    return f"{min(sizes):,} to {max(sizes):,} (median {median_low(sizes):,})" if sizes else "-"


def is_hub_name(data: PathLike) -> bool:
    name = os.fspath(data)
    looks_so = re.fullmatch(r"\w[\w.-]*/\w[\w.-]*", name) and format_suffix(name) not in FORMAT_SUFFIXES
    return bool(looks_so) and not os.path.exists(name.partition("/")[0])


def open_split(task: str, data: PathLike, split: str, options: DataOptions, needs: Needs = "both") -> Split:
    """It has no parts if the split is missing. Data without splits, such as one file, serves as any."""
    if options.validation_share and canonical_split(split) in ("train", "validation"):
        return _held_out(task, data, canonical_split(split), options)
    if is_hub_name(data):
        listing, opened = _hub_groups(os.fspath(data), split, options)
    else:
        root = Path(data, task) if Path(data, task).is_dir() else data
        listing = find_split(root, split, task == "ner", options.encoding, METRIC_OF_TASK)
        wanted = [group for group in listing.groups if len(listing.groups) == 1 or _is_wanted(group, options)]
        opened = [(group, list(_tables(task, group, options))) for group in wanted]
    parts = [_part(task, group, tables, options, needs) for group, tables in opened]
    _name(parts, len(listing.groups) > 1, options)
    if options.languages is not None:
        chosen = {id(part) for name in options.languages for part in _answering(parts, name)}
        parts = [part for part in parts if id(part) in chosen]
    return Split(split, parts, listing, options.skip_bad_records)


def _names_match(names: Sequence[str | None], wanted: str) -> bool:
    spellings = (form for name in filter(None, names) for form in (name, target_code(name)))
    return any(same_language(form, wanted) for form in spellings)


def _answering(parts: list[Part], wanted: str) -> list[Part]:
    """`bn` is `bn` alone if there is one, and only otherwise `ben` or `bn_cs`."""
    exact = [part for part in parts if wanted in (part.name, part.label, target_code(part.name))]
    return exact or [part for part in parts if _names_match((part.name, part.label, part.language), wanted)]


def _is_wanted(group: Group, options: DataOptions) -> bool:
    names = (group.label or UNNAMED_LANGUAGE, group.language, *(group.direction or ())[1:], *group.sides)
    return options.languages is None or any(_names_match(names, wanted) for wanted in options.languages)


def _tables(task: str, group: Group, reading: ReadOptions) -> Iterator[Table]:
    if group.sides:
        yield open_aligned(group.sides, reading)
    for path, kind in group.files:
        if kind == TAGGED and task != "ner":
            if not reading.columns and _has_entities(open_table(path, kind, reading)):
                raise MyT5Error(
                    f"{path} is tagged text, with a token on each line: pass --task ner, or, to take each line as an "
                    "example, --input-column and --target-column"
                )
            kind = DELIMITED
        yield open_table(path, TAGGED if task == "ner" and kind == TEXT else kind, reading, _HEADER)


def _has_entities(table: Table) -> bool:
    """A column of nothing but `O` may as well be one of targets."""
    return any(len(row["tokens"]) > 1 or row["ner_tags"] != ["O"] for _, row in table.rows(lambda error: None))


def _hub_groups(repo: str, split: str, options: DataOptions) -> tuple[Listing, list[tuple[Group, list[Table]]]]:
    configs = [options.config]
    if not configs[0] and len(known := hub_configs(repo, options.token)) > 1:
        configs = [name for name in known if any(_names_match([name], wanted) for wanted in options.languages or ())]
        if not configs:
            raise MyT5Error(f"{repo} has the configurations {', '.join(known)}; choose with --config or --languages")
    listing, opened = Listing(), []
    for config in configs:
        streams = open_hub_splits(repo, config, options.token)
        listing.splits |= set(map(canonical_split, streams))
        found = [name for name in streams if name == split]
        found = found or [name for name in streams if canonical_split(name) == canonical_split(split)]
        listing.groups.append(group := Group(config or "", language_in(config or ""), language_pair(config or "")))
        for name in found[:1]:
            opened.append((group, [with_languages_as_columns(hub_table(repo, config, name, streams[name]))]))
    return listing, opened


def _part(task: str, group: Group, tables: list[Table], options: DataOptions, needs: Needs) -> Part:
    if empty := next((table for table in tables if not table.columns and len(tables) == 1), None):
        raise MyT5Error(f"{empty.name} has no examples")
    hints = group.direction, options.target_language
    chosen = [(table, choose_fields(task, table, options, needs, *hints)) for table in tables if table.columns]
    return Part("", group.label, chosen[0][1].language or group.language, chosen)


def _name(parts: list[Part], several: bool, options: DataOptions) -> None:
    named = options.target_language
    for part in parts:
        if named and several and part.language and not _names_match([part.language], named):
            raise MyT5Error(f"--target-language is {named}, but the data has {part.language}; choose with --languages")
        part.language = named or part.language
    counts = Counter(part.language for part in parts)
    for part in parts:
        unique = part.language if counts[part.language] == 1 else None
        part.name = unique or (part.label if several else "") or UNNAMED_LANGUAGE


def require_parts(split: Split, data: PathLike, languages: Sequence[str] | None) -> Split:
    if missing := [name for name in languages or () if not _answering(split.parts, name)]:
        unnamed = any(not group.language for group in split.listing.groups)
        hint = "; to name the language of a file, pass --target-language" if unnamed else ""
        raise MyT5Error(f"{data} has no {split.name} file for {', '.join(missing)}{hint}")
    if not split.parts:
        others = sorted(split.listing.splits - {canonical_split(split.name)})
        hints = [f"it has the splits {', '.join(others)}"] if others else []
        hints += [f"{name}: {reason}" for name, reason in list(split.listing.skipped.items())[:2]]
        example = f"{split.name}.jsonl, {split.name}/<language>.jsonl or <language>/{split.name}.txt"
        raise MyT5Error("; ".join([f"{data} has no {split.name} files, such as {example}", *hints]))
    return split


def open_validation(task: str, data: PathLike, train: Split, options: DataOptions) -> Split:
    """Data without splits has none for validation, unless a share is held out."""
    if train.listing.splits or options.validation_share:
        return open_split(task, data, "validation", options)
    return Split("validation", [], Listing())


def _input_hash(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")


def _held_out(task: str, data: PathLike, split: str, options: DataOptions) -> Split:
    """Chooses by a hash of the input: the same in every command, and with no input on both sides."""
    import numpy as np

    share, whole = options.validation_share, replace(options, validation_share=None)
    if not share or not 0 < share < 1:
        raise MyT5Error(f"--validation-share must be between 0 and 1, not {share}")
    train = open_split(task, data, "train", whole)
    if "validation" in train.listing.splits:
        raise MyT5Error(f"{data} has a validation split already; leave out --validation-share")
    for part in train.parts:
        examples = train.plain_examples(part, (lambda error: None) if options.skip_bad_records else None)
        hashes = np.sort(np.fromiter((_input_hash(example.input) for example in examples), np.uint64))
        edge = int(hashes[max(round(share * len(hashes)), 1) - 1]) if len(hashes) else None
        if edge is None or edge == hashes[-1]:
            raise MyT5Error(f"{part.tables[0][0].name} has too few different inputs to hold {share} of them out")
        part.keeps = _side_of(edge, split == "validation")
    return replace(train, name=split)


def _side_of(edge: int, below: bool) -> Callable[[str], bool]:
    return lambda text: (_input_hash(text) <= edge) == below
