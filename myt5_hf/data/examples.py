"""Opens one split of a task's data, wherever it is and whatever its format. It needs no torch.

`open_split` returns a `Split`, which has a `Part` for each language. No example is kept in memory: each
pass reads the files again.
"""

import json
import os
import warnings
from array import array
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from statistics import median_low

from myt5_hf.compat.path_rules import EARLIER_RULES, rules_of
from myt5_hf.data.columns import Example, Fields, Needs, choose_fields, clean_text_fields
from myt5_hf.data.file_names import canonical_split, parse_name
from myt5_hf.data.flores_plus import open_as_pairs
from myt5_hf.data.held_out import HeldOut, too_few_inputs
from myt5_hf.data.listing import Group, Listing
from myt5_hf.data.options import DataOptions
from myt5_hf.data.path_rules import RULES, PathRules
from myt5_hf.data.patterns import is_pattern
from myt5_hf.data.splits import find_split
from myt5_hf.data.tasks import METRIC_OF_TASK, UNNAMED_LANGUAGE, Answers
from myt5_hf.diagnostics import skipped_lines
from myt5_hf.errors import MyT5Error
from myt5_hf.files.conll import ends_in_a_word
from myt5_hf.files.formats import (
    DELIMITED,
    FORMAT_SUFFIXES,
    TAGGED,
    TEXT,
    open_aligned,
    open_table,
    with_languages_as_columns,
)
from myt5_hf.files.pair_lines import BARS, WORD_PAIRS, WORD_VALUES, find_pair_layout
from myt5_hf.files.streams import PathLike, Spooled, format_suffix, is_repo_name
from myt5_hf.files.table import ReadOptions, Table
from myt5_hf.files.text import OnError, ignore_error, sample_lines
from myt5_hf.hub.datasets import hub_configs, hub_table, open_hub_splits
from myt5_hf.languages import language_pair, same_language, target_code

_REPORTED_BAD_RECORDS = 3
_REASONS_IN_AN_ERROR = 2
_SHOWN_CHARACTERS = 600
_HEADER = ("input", "target")

# Each chosen group, with its files opened as tables.
_Opened = list[tuple[Group, list[Table]]]


@dataclass
class Part:
    """One language of a split."""

    name: str
    """Its key in results: the language, or else what tells its files from the others'."""
    label: str
    """What its files' names say beside the split."""
    language: str | None
    tables: list[tuple[Table, Fields]]
    prefix: str = ""
    keeps: Callable[[str], bool] | None = None
    """Which inputs are its own, where a share of the file is held out."""
    input_sizes: "array[int]" = field(default_factory=lambda: array("I"))
    target_sizes: "array[int]" = field(default_factory=lambda: array("I"))
    bad_records: int = 0
    doubt: str = ""
    """For the user: why the language is only a guess, or why a name was not taken for one."""
    most_references: int = 1
    """The most that one target had in the last pass."""

    @property
    def source(self) -> str:
        """Its first file, for messages."""
        return self.tables[0][0].name

    def summary(self) -> list[str]:
        """Describes what the last pass through its examples found."""
        first_table, fields = self.tables[0]
        title = self.name if self.language else f"{self.name} (no language named)"
        files = self.source
        if len(self.tables) > 1:
            files += f" and {len(self.tables) - 1} more"
        reading = f"{first_table.format}; columns {first_table.list_columns()}; reading {fields.description}"
        if self.prefix:
            reading += f"; prefix {self.prefix!r}"

        details = [reading, f"characters: inputs {_sizes(self.input_sizes)}, targets {_sizes(self.target_sizes)}"]
        if self.most_references > 1:
            use = "training uses the first, and scoring uses all"
            details.append(f"targets have up to {self.most_references} references; {use}")
        if fields.joins_inputs:
            details.append("a copy score copies all the input columns; to copy one, name only that one in `myt5 score`")
        if self.doubt:
            details.append(self.doubt)
        left_out = Counter({"bad records": self.bad_records})
        for table, _ in self.tables:
            left_out.update(table.passed_over)
            place = f"{os.path.basename(table.name)}: " if len(self.tables) > 1 else ""
            details += [place + note for note in table.notes]
        details += [f"passed over: {count:,} {what}" for what, count in left_out.items() if count]
        return [f"  {title}: {len(self.input_sizes):,} from {files}", *(f"    {line}" for line in details)]


def _sizes(sizes: Sequence[int]) -> str:
    if not any(sizes):  # this side was not read
        return "-"
    return f"{min(sizes):,} to {max(sizes):,} (median {median_low(sizes):,})"


@dataclass
class Split:
    """The languages of one split, ready to be read."""

    name: str
    parts: list[Part]
    listing: Listing
    skip_bad_records: bool = False
    first_example: Example | None = None
    rules: PathRules = RULES
    held_out: HeldOut | None = None
    """How the rows were divided, if this is one side of the training data."""

    def examples(self, part: Part) -> Iterator[Example]:
        """Yields a part's examples as the model gets them, and notes what `summary` reports."""
        part.bad_records = 0
        part.most_references = 1
        del part.input_sizes[:]
        del part.target_sizes[:]
        for example in self.plain_examples(part, self._on_bad_record(part)):
            if part.keeps is not None and not part.keeps(example.input):
                continue
            if part.prefix:
                example = Example(part.prefix + example.input, example.target)
            part.input_sizes.append(len(example.input))
            part.target_sizes.append(len(example.target))
            if isinstance(example.target, Answers):
                part.most_references = max(part.most_references, len(example.target.accepted))
            self.first_example = self.first_example or example
            yield example
        if not part.input_sizes:
            skipped = [f"{count:,} {what}" for table, _ in part.tables for what, count in table.passed_over.items()]
            reason = f"; it has only {' and '.join(skipped)}" if skipped else ""
            raise MyT5Error(f"{part.source} has no examples{reason}")

    def plain_examples(self, part: Part, on_error: OnError | None) -> Iterator[Example]:
        """Yields all examples in a part's files, held out or not, without a prefix."""
        for table, fields in part.tables:
            table.passed_over.clear()
            for _, _, example in table.converted_rows(fields.convert, on_error):
                if example is not None:
                    yield example

    def _on_bad_record(self, part: Part) -> OnError | None:
        def skip(error: MyT5Error) -> None:
            part.bad_records += 1
            if part.bad_records <= _REPORTED_BAD_RECORDS:
                warnings.warn(f"skipped {error}", stacklevel=1)

        return skip if self.skip_bad_records else None

    def read(self) -> dict[str, list[Example]]:
        """Returns all examples, by language."""
        return {part.name: list(self.examples(part)) for part in self.parts}

    @property
    def bad_records(self) -> int:
        """How many records the last pass skipped."""
        return sum(part.bad_records for part in self.parts)

    def summary(self, with_example: bool = False) -> list[str]:
        """Describes what the last pass through the examples found."""
        total = sum(len(part.input_sizes) for part in self.parts)
        noun = "language" if len(self.parts) == 1 else "languages"
        lines = [f"{self.name}: {total:,} examples in {len(self.parts)} {noun}"]
        if self.held_out:
            verb = "leaves for training" if self.name == "train" else "holds out"
            lines.append(f"  only the rows that --validation-share {self.held_out.share} {verb}")
        for part in self.parts:
            lines += part.summary()
        lines += skipped_lines(self.listing.skipped)
        lines += [f"  {advice}" for advice in self.listing.advice]
        if with_example and self.first_example:
            example = json.dumps(self.first_example._asdict(), ensure_ascii=False)
            lines.append(f"  first example: {example[:_SHOWN_CHARACTERS]}")
        return lines


# Opening a split


def open_split(task: str, data: PathLike, split: str, options: DataOptions, needs: Needs = "both") -> Split:
    """Opens a split of a pattern, a folder, a file or a dataset on the Hub. It has no parts if the split is missing.

    Data without splits, such as one file, serves as any. With `options.validation_share`, every split
    but `train` is the rows that are held out.
    """
    if options.corrupt and task != "pairs":
        raise MyT5Error(f"--corrupt makes pairs from clean text, so it cannot be used with --task {task}")
    if options.validation_share:
        return _open_side(task, data, split, options, options.validation_share)
    if is_hub_name(data):
        listing, opened = _open_on_hub(os.fspath(data), split, options)
    else:
        listing, opened = _open_files(task, data, split, options, _HEADER[:1] if needs == "input" else _HEADER)

    parts = [_new_part(task, group, tables, options, needs) for group, tables in opened]
    _name_parts(parts, len(listing.groups) > 1, options.target_language)
    if options.languages is not None:
        chosen = {id(part) for name in options.languages for part in _parts_called(parts, name)}
        parts = [part for part in parts if id(part) in chosen]
    return Split(split, parts, listing, options.skip_bad_records, rules=rules_of(options.release))


def open_validation(task: str, data: PathLike, train: Split, options: DataOptions) -> Split:
    """Opens the validation split that goes with `train`. Data without splits has one only if a share is held out."""
    if train.listing.splits or options.validation_share:
        return open_split(task, data, "validation", options)
    return Split("validation", [], Listing())


def require_parts(split: Split, data: PathLike, languages: Sequence[str] | None) -> Split:
    """Returns the split, or raises an error if it is missing or lacks one of the `languages`."""
    missing = [name for name in languages or () if not _parts_called(split.parts, name)]
    if missing:
        message = f"{data} has no {split.name} file for {', '.join(missing)}"
        if any(not group.language for group in split.listing.groups):
            message += "; to name the language of a file, pass --target-language, or a pattern with {language}"
        raise MyT5Error("; ".join([message, *split.listing.advice]))
    if split.parts:
        return split

    layouts = f"{split.name}.jsonl, {split.name}/<language>.jsonl or <language>/{split.name}.txt"
    clauses = [f"{data} has no {split.name} files, such as {layouts}"]
    if is_pattern(data):
        clauses = [f"the pattern {data} matches no {split.name} files"]
    if others := sorted(split.listing.splits - {canonical_split(split.name)}):
        clauses.append(f"it has the splits {', '.join(others)}")
        if split.name != "train":  # training has no --split
            clauses.append("choose one with --split")
    for name, reason in list(split.listing.skipped.items())[:_REASONS_IN_AN_ERROR]:
        clauses.append(f"{name}: {reason}")
    raise MyT5Error("; ".join(clauses + split.listing.advice))


def is_hub_name(data: PathLike) -> bool:
    """Tells whether this is `owner/name`, and no path."""
    name = os.fspath(data)
    if not is_repo_name(name) or format_suffix(name) in FORMAT_SUFFIXES:
        return False
    return not os.path.exists(name.partition("/")[0])


def _open_files(
    task: str, data: PathLike, split: str, options: DataOptions, header: Sequence[str]
) -> tuple[Listing, _Opened]:
    root = Path(data, task) if Path(data, task).is_dir() else data

    def find(rules: PathRules) -> Listing:
        takes_files_singly = task == "ner" or bool(options.corrupt)
        wanted = options.languages or ()
        return find_split(root, split, takes_files_singly, options.encoding, METRIC_OF_TASK, rules=rules, wanted=wanted)

    listing = find(rules_of(options.release))
    if joined := open_as_pairs(listing.groups, options):
        listing.groups = [group for group, _ in joined]
        listing.has_several_languages = len(joined) > 1
        return listing, joined
    if options.languages and options.release.data_rules and not is_pattern(data):
        _add_earlier_labels(listing, find, options.languages)

    groups = listing.groups
    # A lone group is opened in any case, as its language may be in a column's name.
    if options.languages is not None and len(groups) > 1:
        groups = [group for group in groups if any(_may_be(group, name) for name in options.languages)]
    return listing, [(group, list(_open_tables(task, group, options, header))) for group in groups]


def _add_earlier_labels(listing: Listing, find: Callable[[PathRules], Listing], wanted: Sequence[str]) -> None:
    """`--languages` takes the labels of earlier releases, such as `0` for `train_0.jsonl`, for the same files."""
    present = list(listing.groups)
    labels = set(wanted) - {name for group in present for name in (group.label, group.language)}
    is_pipe = any(isinstance(path, Spooled) for group in present for path in group.paths)
    if not labels or is_pipe:
        return
    try:
        earlier = find(EARLIER_RULES)
    except MyT5Error:  # such data never had labels
        return

    for group in earlier.groups:
        label = group.label if group.label in labels else group.language
        if label is None or label not in labels:
            continue
        if any(other.paths == group.paths and _may_be(other, label) for other in present):
            continue
        for path in group.paths:
            listing.skipped.pop(str(path), None)
        listing.groups.append(replace(group, doubt=""))


def _open_tables(task: str, group: Group, reading: DataOptions, header: Sequence[str]) -> Iterator[Table]:
    for sides in filter(None, (group.sides, *group.further_sides)):
        yield open_aligned(sides, reading)
    for path, kind in group.files:
        if task == "ner" and (kind == TEXT or (kind == DELIMITED and _has_a_token_on_each_line(path, reading))):
            kind = TAGGED
        elif task != "ner" and kind == TAGGED:
            if not reading.columns and not reading.trained_columns and _has_entities(open_table(path, kind, reading)):
                raise MyT5Error(
                    f"{path} is tagged text, with a token on each line: pass --task ner, or, to take "
                    "each line as an example, --input-column and --target-column"
                )
            kind = DELIMITED
        elif kind in (WORD_PAIRS, WORD_VALUES) and not group.direction and not reading.columns:
            # Short phrases look the same. A name such as `de-en.txt` leaves no doubt.
            advice = "to confirm it, pass --input-column 1 --target-column 2"
            warnings.warn(f"each line of {path} is read as a word and its value; {advice}", stacklevel=1)
        elif kind == DELIMITED and not reading.columns and find_pair_layout(path, reading.encoding) == BARS:
            warnings.warn(
                f"{path} is read as a table, so the ||| stays in the texts. If it separates the pairs, save "
                "them as a .txt file without tabs. If it is text, pass --input-column and --target-column",
                stacklevel=1,
            )
        yield open_table(path, kind, reading, header)


def _has_a_token_on_each_line(path: PathLike, reading: ReadOptions) -> bool:
    """Whether a table has no header and ends in tags, even of a scheme that is not known."""
    if reading.header or reading.columns or not ends_in_a_word(sample_lines(path, reading.encoding)):
        return False
    return not open_table(path, DELIMITED, reading, _HEADER).named


def _has_entities(table: Table) -> bool:
    """A column of nothing but `O` may as well be one of targets."""
    return any(len(row["tokens"]) > 1 or row["ner_tags"] != ["O"] for _, row in table.rows(ignore_error))


def _open_on_hub(repo: str, split: str, options: DataOptions) -> tuple[Listing, _Opened]:
    """Each configuration that is chosen is a group."""
    listing = Listing()
    configs = [options.config]
    if not options.config and len(known := hub_configs(repo, options.token)) > 1:
        listing.has_several_languages = True
        configs = [name for name in known if any(_names_match([name], wanted) for wanted in options.languages or ())]
        if not configs:
            raise MyT5Error(f"{repo} has the configurations {', '.join(known)}; choose with --config or --languages")

    opened = []
    for config in configs:
        label = config or ""
        group = Group(label, rules_of(options.release).language_in(label), language_pair(label))
        listing.groups.append(group)
        streams = open_hub_splits(repo, config, options.token)
        listing.splits |= set(map(canonical_split, streams))
        synonyms = [name for name in streams if canonical_split(name) == canonical_split(split)]
        if synonyms:
            name = split if split in synonyms else synonyms[0]
            table = with_languages_as_columns(hub_table(repo, config, name, streams[name]))
            opened.append((group, [table]))
    return listing, opened


# Naming and choosing the languages


def _new_part(task: str, group: Group, tables: list[Table], options: DataOptions, needs: Needs) -> Part:
    filled = [table for table in tables if table.columns]
    if not filled:
        raise MyT5Error(f"{tables[0].name} has no examples")
    code = rules_of(options.release).code
    target_language = options.target_language
    chosen = []
    for table in filled:
        if options.corrupt:
            fields = clean_text_fields(table, options, options.corrupt)
        else:
            fields = choose_fields(
                task,
                table,
                options,
                needs,
                group.direction,
                target_language,
                language_code=code,
                trained_columns=options.trained_columns,
            )
        chosen.append((table, fields))

    language_of_column = chosen[0][1].language
    if language_of_column:
        return Part("", group.label, language_of_column, chosen)
    return Part("", group.label, group.language, chosen, doubt=group.doubt)


def _name_parts(parts: list[Part], has_several: bool, target_language: str | None) -> None:
    """A part goes by its language. If it has none, or shares it with another part, it goes by its label."""
    if target_language:
        for part in parts:
            if has_several and part.language and not _names_match([part.language], target_language):
                raise MyT5Error(
                    f"--target-language is {target_language}, but the data has {part.language}; choose with --languages"
                )
            part.language = target_language
            part.doubt = ""

    counts = Counter(part.language for part in parts)
    for part in parts:
        if part.language and counts[part.language] == 1:
            part.name = part.language
        elif has_several and part.label:
            part.name = part.label
        else:
            part.name = UNNAMED_LANGUAGE


def _may_be(group: Group, wanted: str) -> bool:
    """Whether a group can be the language `wanted`, as far as its path tells."""
    names = [group.label or UNNAMED_LANGUAGE, group.language, *group.sides]
    if group.direction:
        names.append(group.direction[1])
    return _names_match(names, wanted)


def _parts_called(parts: list[Part], wanted: str) -> list[Part]:
    """`bn` is `bn` alone if there is one, and only otherwise `ben` or `bn_cs`."""
    exact = [part for part in parts if wanted in (part.name, part.label, target_code(part.name))]
    return exact or [part for part in parts if _names_match((part.name, part.label, part.language), wanted)]


def _names_match(names: Sequence[str | None], wanted: str) -> bool:
    """Whether any name means `wanted`. Earlier releases kept the split in a label, as in `ady_train`."""
    spellings = [form for name in names if name for form in (name, target_code(name))]
    parsed = parse_name(wanted)
    if parsed.split and parsed.rest in spellings:
        return True
    return any(same_language(form, wanted) for form in spellings)


# Holding a share out


def _open_side(task: str, data: PathLike, asked: str, options: DataOptions, share: float) -> Split:
    """Opens the training data, and keeps either the rows that are held out or the others."""
    if not 0 < share < 1:
        raise MyT5Error(f"--validation-share must be between 0 and 1, not {share}")
    split = open_split(task, data, "train", replace(options, validation_share=None))
    if "validation" in split.listing.splits:
        raise MyT5Error(f"{data} has a validation split already; leave out --validation-share")
    asked = canonical_split(asked)
    if asked != "train" and asked in split.listing.splits:
        message = f"--validation-share gives the held-out training rows of {data}, so its {asked} split is not read"
        warnings.warn(message, stacklevel=1)
    if not split.parts:  # it keeps the name `train`, as those are the files that are missing
        return split

    is_training = asked == "train"
    empty = []
    for part in split.parts:
        split.held_out = _choose_held_out(split, part, options, share)
        part.keeps = split.held_out.trains_on if is_training else split.held_out.holds_out
        if not any(map(part.keeps, _inputs(split, part))):
            empty.append(part)
    if empty and (is_training or len(empty) == len(split.parts)):
        raise too_few_inputs(empty[0].source, share)
    for part in empty:
        warnings.warn(f"no input of {part.name} is held out, because it has too few; it is not scored", stacklevel=1)
        split.parts.remove(part)
    split.name = "train" if is_training else "validation"
    return split


def _choose_held_out(split: Split, part: Part, options: DataOptions, share: float) -> HeldOut:
    if options.held_out_threshold is not None:
        return HeldOut(share, options.held_out_threshold)
    # An exact share would need a threshold for each language.
    has_several = split.listing.has_several_languages or len(split.parts) > 1
    if has_several and not options.release.holds_out_by_language:
        return HeldOut.about(share)
    return HeldOut.exactly(share, _inputs(split, part), part.source)


def _inputs(split: Split, part: Part) -> Iterator[str]:
    on_error = ignore_error if split.skip_bad_records else None
    return (example.input for example in split.plain_examples(part, on_error))
