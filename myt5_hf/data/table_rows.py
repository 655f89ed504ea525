"""Reads one table row by row, for results that must stay beside their rows: none is skipped."""

import os
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from statistics import mode
from typing import NamedTuple

from myt5_hf.data.columns import Example, Fields, Needs, cell_text, is_blank
from myt5_hf.data.examples import open_split, require_parts
from myt5_hf.data.options import DataOptions
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import TAGGED, detect_format
from myt5_hf.files.records import Record
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.table import Table
from myt5_hf.files.text import sample_lines


class OpenTable(NamedTuple):
    """A table, how its rows become examples, and which inputs count if only the held-out ones do."""

    table: Table
    fields: Fields
    keeps: Callable[[str], bool] | None


def only_table(task: str, path: PathLike, options: DataOptions, needs: Needs) -> OpenTable:
    """Opens a file that must be one table."""
    if not os.path.isfile(path):
        raise MyT5Error(f"{display_name(path)} must be one file")
    (part,) = require_parts(open_split(task, path, "test", options, needs), path, None).parts
    return OpenTable(*part.tables[0], part.keeps)


def inputs_by_row(table: Table, fields: Fields, output_column: str | None = None) -> Iterator[Example]:
    """Each row's input, which is empty where the row has none, with the text of its `output_column`."""
    column = output_column and table.column(output_column)

    def convert(record: Record) -> tuple[Example | None, str]:
        is_empty = fields.columns and all(is_blank(record.get(name)) for name in fields.columns["input"])
        example = None if is_empty else fields.convert(record)
        return example, cell_text(table, record, column, allow_numbers=True) if column else ""

    empty = []
    for number, _, (example, output) in table.converted_rows(convert):
        if example is None:
            empty.append(number)
        yield Example(example.input if example else "", output)
    if empty:
        warnings.warn(f"{len(empty):,} rows have no input, first {table.place(empty[0])}", stacklevel=1)


def read_submission(
    task: str, path: PathLike, gold_path: PathLike | None, options: DataOptions, column: str | None
) -> list[str] | None:
    """The predictions in a table's `column`, or else where the gold file has its targets.

    Without a column, it gives None unless both files have the same layout. The table must have all the gold file's
    rows, or just those that are scored, and in the same order.
    """
    gold_options = replace(options, languages=None)
    options = replace(gold_options, validation_share=None)
    if column:
        submitted = only_table(task, path, replace(options, input_column=(), target_column=column), "target")
    elif (found := _table_if_any(task, path, options)) and len(found.table.columns) > 1:
        submitted = found
    else:
        return None
    gold = _table_if_any(task, gold_path, gold_options)
    if not (column or (gold and gold_path and _has_same_layout(path, submitted.table, gold_path, gold.table, options))):
        return None

    def is_scored(example: Example | None) -> bool:
        return bool(gold and example and (gold.keeps is None or gold.keeps(example.input)))

    rows = list(submitted.table.converted_rows(submitted.fields.convert))
    gold_rows = list(gold.table.converted_rows(gold.fields.convert)) if gold else []
    if len(rows) != len(gold_rows):
        gold_rows = [(number, record, example) for number, record, example in gold_rows if is_scored(example)]
    if gold is None or len(rows) != len(gold_rows):  # the caller compares the counts
        return [example.target if example else "" for _, _, example in rows]

    shared = _telling_columns(submitted.table, submitted.fields, gold.table, gold.fields)
    predictions = []
    for (number, record, example), (gold_number, gold_record, gold_example) in zip(rows, gold_rows, strict=True):
        for name, gold_name in shared.items():
            if _plain(record.get(name)) != _plain(gold_record.get(gold_name)):
                raise MyT5Error(
                    f"{submitted.table.place(number)} has {record.get(name)!r:.60} where "
                    f"{gold.table.place(gold_number)} has {gold_record.get(gold_name)!r:.60}; "
                    "the rows must be the same, and in the same order"
                )
        if is_scored(gold_example):
            predictions.append(str(example.target) if example else "")
    return predictions


def _table_if_any(task: str, path: PathLike | None, options: DataOptions) -> OpenTable | None:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # reading the targets gave them already
            return only_table(task, path, options, "target") if path else None
    except MyT5Error:
        return None


def _has_same_layout(path: PathLike, table: Table, gold_path: PathLike, gold: Table, options: DataOptions) -> bool:
    if table.format.startswith(TAGGED):
        if detect_format(path, options.encoding) != TAGGED:  # for entities, any text file opens as tagged text
            return False
        if _usual_width(path, options) > max(_usual_width(gold_path, options), 2):
            raise MyT5Error(f"{table.name} has more columns than the gold file; name the tags with --prediction-column")
    names, gold_names = ({name.lower() for name in one.columns} for one in (table, gold))
    return names == gold_names and not table.format.startswith("aligned")


def _usual_width(path: PathLike, options: DataOptions) -> int:
    return mode([len(line.split()) for line in sample_lines(path, options.encoding) if line.strip()] or [0])


def _telling_columns(table: Table, fields: Fields, gold: Table, gold_fields: Fields) -> dict[str, str]:
    """Both tables' names for the columns that a row is known by: the inputs, or else all but the targets."""
    if gold_fields.columns is None or fields.columns is None:
        candidates = ["tokens", "words", "question"]
    elif table.named != gold.named or (not table.named and len(table.columns) < len(gold.columns)):
        candidates = []
    else:
        targets = [*fields.columns["target"], *gold_fields.columns["target"]]
        candidates = [name for name in gold_fields.columns["input"] or gold.columns if name not in targets]
    return {own: name for name in candidates if name in gold.columns and (own := table.named_column(name.lower()))}


def _plain(cell: object) -> str:
    return unicodedata.normalize("NFC", str(cell or "")).strip()
