"""Reads a flat list of texts: the inputs to generate for, or the targets or predictions to score.

Each may be plain text with one text per line, or one column of a task's data.
"""

import json
import os
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import chain
from pathlib import Path

from myt5_hf.data.columns import Example, trained_choice
from myt5_hf.data.examples import open_split, require_parts
from myt5_hf.data.file_names import stem
from myt5_hf.data.options import DataOptions
from myt5_hf.data.patterns import is_pattern
from myt5_hf.data.prefixes import assign_prefixes
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import DELIMITED, TAGGED, TEXT, detect_format, open_table
from myt5_hf.files.pair_lines import BARS, CMUDICT, find_pair_layout
from myt5_hf.files.records import TABLE_SUFFIXES, check_text_fields
from myt5_hf.files.refused_formats import refuse_structured_text
from myt5_hf.files.streams import PathLike, format_suffix, rereadable
from myt5_hf.files.table import ReadOptions, Table
from myt5_hf.files.text import read_lines, sample_lines
from myt5_hf.languages import language_pair

_PREDICTION = "prediction"
_INPUT_ENDINGS = (".src", ".source", ".input")
# How `myt5 generate --scores` starts a line of plain text: the input's number and the score.
_SCORED_LINE = re.compile(r"1\t-?\d+\.\d{4}\t")


def read_model_inputs(task: str, path: PathLike, options: DataOptions) -> Iterator[str]:
    """Yields a file's lines, or the inputs of a task's data in one language."""
    if _has_an_input_per_line(task, path, options):
        lines = read_lines(path, options.encoding)
        yield from lines if os.path.isfile(path) else _piped_inputs(lines, options)
        return
    split = require_parts(open_split(task, path, "test", options, "input"), path, None)
    if len(split.parts) > 1:
        languages = ", ".join(part.name for part in split.parts)
        raise MyT5Error(f"{path} has several languages ({languages}); give one file")
    for example in split.examples(split.parts[0]):
        yield example.input
    show(split.summary())


def _piped_inputs(lines: Iterator[str], options: DataOptions) -> Iterator[str]:
    """A pipe cannot be looked at first. If its first line has the columns of the model's training, all must."""
    first = next(lines, None)
    if first is None:
        return
    numbers = [str(number) for number in range(1, first.count("\t") + 2)]
    table = Table("the pipe", DELIMITED, numbers, lambda _: iter(()), named=False)
    trained = trained_choice(table, options.trained_columns, "input") if "\t" in first else None
    if trained is None:
        if "\t" in first and options.trained_columns:
            warnings.warn(
                "each whole line is an input, with its tabs; to take a column, pass --input-column", stacklevel=1
            )
        yield from chain([first], lines)
        return
    show([f"each line is split at its tabs, and {' + '.join(trained['input'])} is read, as in the model's training"])
    for number, line in enumerate(chain([first], lines), 1):
        cells = line.split("\t")
        if len(cells) != len(numbers) and line.strip():
            raise MyT5Error(f"line {number} of the input has {len(cells)} columns, and the first has {len(numbers)}")
        yield line.strip() and " ".join(cells[int(column) - 1] for column in trained["input"])


def read_targets(
    task: str,
    path: PathLike,
    encoding: str | None = None,
    options: DataOptions | None = None,
    split: str = "test",
) -> list[str]:
    """The targets of a task's data in one language, or the lines of plain text."""
    options = options or DataOptions(encoding)
    path = rereadable(path)
    if _has_a_target_per_line(task, path, options):
        refuse_structured_text(path, options.encoding)
        refuse_dividing(f"{path} is plain text", options)
        _warn_of_pairs(path, options.encoding, "a target", "--target-column 2")
        _warn_of_inputs_as_targets(path)
        return list(read_lines(path, options.encoding))
    found = require_parts(open_split(task, path, split, options, "target"), path, options.languages)
    if len(found.parts) > 1:
        languages = ", ".join(part.name for part in found.parts)
        raise MyT5Error(f"{path} has {languages}; choose one with --languages")
    targets = [example.target for example in found.examples(found.parts[0])]
    # The summary says which rows were held out and how quotes were read. JSON has no such choices.
    is_json = all(table.format.startswith("JSON") for table, _ in found.parts[0].tables)
    if options.validation_share or not is_json:
        show(found.summary())
    return targets


def read_inputs_of_targets(
    task: str,
    path: PathLike,
    targets: list[str],
    options: DataOptions,
    split: str,
) -> list[str] | None:
    """The inputs that belong to the `targets` of a task's data, or None if the data does not tell."""
    if _has_a_target_per_line(task, path, options):
        return None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # reading the targets gave them already
            found = open_split(task, path, split, options)
            examples = [example for part in found.parts for example in found.examples(part)]
    except MyT5Error:  # no column is clearly the input, or a row lacks it
        return None
    if [example.target for example in examples] != targets:
        return None
    return [example.input for example in examples]


def refuse_dividing(reason: str, options: DataOptions) -> None:
    """Refuses `validation_share` for targets that come without their inputs."""
    if options.validation_share:
        raise MyT5Error(f"--validation-share chooses rows by their inputs, but {reason}; give the task's data")


def read_predictions(path: PathLike, options: ReadOptions) -> Iterator[str]:
    """Yields the predictions in a file: JSON Lines whatever its name is, a table, or plain text."""
    path = rereadable(path)
    refuse_structured_text(path, options.encoding)
    if not is_plain_text(path, options.encoding):
        yield from table_column(path, _PREDICTION, ReadOptions(options.encoding, quotes=options.quotes))
        return

    lines = read_lines(path, options.encoding)
    first = next(lines, None)
    if first is None:
        return
    if _SCORED_LINE.match(first):
        raise MyT5Error(f"{path} has scores beside its predictions; generate without --scores, or with --json")
    if _json_prediction(first) is None:
        yield from chain([first], lines)
        return
    for number, line in enumerate(chain([first], lines), 1):
        prediction = _json_prediction(line)
        if prediction is not None:
            yield prediction
        elif line.strip():
            raise MyT5Error(f'{path}, line {number}: expected {{"{_PREDICTION}": ...}}, as on the first line')


def has_prediction_column(path: PathLike, options: ReadOptions) -> bool:
    """Whether a file is a table with the column that `read_predictions` takes."""
    try:
        reading = ReadOptions(options.encoding, quotes=options.quotes)
        table = open_table(path, detect_format(path, options.encoding), reading, [_PREDICTION])
    except MyT5Error:
        return False
    return table.named_column(_PREDICTION) is not None


def read_split(
    task: str,
    data: Path,
    split: str,
    languages: list[str] | None = None,
    prefix: bool = False,
    encoding: str | None = None,
) -> dict[str, list[Example]]:
    """All examples of a split, by language. With `prefix`, inputs name their target language.

    The result is empty if the split is missing. A single file serves as any split.
    """
    found = open_split(task, data, split, DataOptions(encoding, languages=languages))
    if prefix:
        assign_prefixes(found)
    return found.read()


def table_column(path: PathLike, field: str, options: ReadOptions) -> Iterator[str]:
    """Yields one field of JSON or of a table. A single column without a name serves as any field."""
    table = open_table(path, detect_format(path, options.encoding), options, [field])
    column = table.named_column(field)
    if not column:
        has_one_unnamed_column = not table.named and len(table.columns) == 1
        column = "1" if has_one_unnamed_column else field
    if field == _PREDICTION and len(table.columns) > 1 and column not in table.columns:
        raise MyT5Error(
            f"{table.name} has no field {field!r}, but {table.list_columns()}; choose one with --prediction-column"
        )
    for number, record in table.rows(None):
        yield check_text_fields(record, [column], table.place(number))[column]


def is_plain_text(path: PathLike, encoding: str | None) -> bool:
    """Whether this is a file with a text per line, by its suffix or its content."""
    if not os.path.isfile(path):
        return False
    return format_suffix(path) == ".txt" or detect_format(path, encoding) == TEXT


def _json_prediction(line: str) -> str | None:
    """The prediction in a line of `myt5 generate --json`, or None for any other line."""
    try:
        record = json.loads(line)
    except (ValueError, RecursionError):
        return None
    if isinstance(record, dict) and isinstance(record.get(_PREDICTION), str):
        return record[_PREDICTION]
    return None


def _warn_of_pairs(path: PathLike, encoding: str | None, role: str, flag: str) -> None:
    """Warns of whole lines that look like pairs."""
    layout = find_pair_layout(path, encoding)
    # Many lists of phrases have two words, so those count only in a file that is named like `de-en.txt`.
    is_named_as_dictionary = language_pair(stem(path).partition(".")[0]) is not None
    if mostly_have_tabs(sample_lines(path, encoding)):
        layout = "texts separated by a tab"
    elif layout not in (BARS, CMUDICT) and not is_named_as_dictionary:
        layout = None
    if layout:
        message = f"each whole line of {path} is {role}, but it looks like {layout}; to take one side, pass {flag}"
        warnings.warn(message, stacklevel=1)


def mostly_have_tabs(lines: Sequence[str]) -> bool:
    """Whether these lines look like the rows of a table."""
    filled = [line.strip() for line in lines if line.strip()]
    return sum("\t" in line for line in filled) > len(filled) / 2


def _warn_of_inputs_as_targets(path: PathLike) -> None:
    """`dev.src` stands for all its aligned files as a task's data, but here it is only its own lines."""
    if stem(path).lower().endswith(_INPUT_ENDINGS):
        warnings.warn(
            f"the lines of {path} are taken as the targets, but it is named like inputs; "
            "give the file of references, or its folder and --split",
            stacklevel=1,
        )


def _has_a_target_per_line(task: str, path: PathLike, options: DataOptions) -> bool:
    """Whether each whole line is a target. For NER a text file is CoNLL."""
    return task != "ner" and not options.columns and is_plain_text(path, options.encoding)


def _has_an_input_per_line(task: str, path: PathLike, options: DataOptions) -> bool:
    """Whether each whole line is an input. Tabs are then text, and do not separate columns."""
    asks_for_a_table = options.columns or options.config or options.header is not None
    if asks_for_a_table or os.path.isdir(path) or is_pattern(path):
        return False
    if not os.path.isfile(path):
        return True  # a pipe is taken as it comes

    kind = detect_format(path, options.encoding)
    if kind in (TEXT, DELIMITED, TAGGED):
        refuse_structured_text(path, options.encoding)
    if kind in (DELIMITED, TAGGED) and task != "ner" and options.trained_columns:
        table = open_table(path, DELIMITED, options, ["input"])
        if len(table.columns) > 1 and trained_choice(table, options.trained_columns, "input"):
            return False
    if kind == TAGGED:
        return task != "ner"
    if kind == TEXT:
        _warn_of_pairs(path, options.encoding, "an input", "--input-column 1")
    if kind != DELIMITED:
        return kind == TEXT

    table = open_table(path, kind, options, ["input"])
    if table.named:
        return False
    if format_suffix(path) in TABLE_SUFFIXES:
        return len(table.columns) < 2
    message = f"each whole line of {path} is an input; to take a column, pass --input-column"
    warnings.warn(message, stacklevel=1)
    return True
