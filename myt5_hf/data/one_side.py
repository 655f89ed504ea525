"""Reads the texts to generate for: plain lines, or the input side of a task's file."""

import os
import warnings
from collections.abc import Iterator
from pathlib import Path

from myt5_hf.data.columns import Example
from myt5_hf.data.examples import DataOptions, open_split, require_parts
from myt5_hf.data.prefixes import assign_prefixes
from myt5_hf.data.splits import find_split
from myt5_hf.data.tasks import UNNAMED_LANGUAGE, target_code
from myt5_hf.diagnostics import show
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import DELIMITED, TAGGED, TEXT, detect_format, open_table
from myt5_hf.files.records import TABLE_SUFFIXES, check_text_fields
from myt5_hf.files.streams import PathLike, format_suffix, rereadable
from myt5_hf.files.table import ReadOptions
from myt5_hf.files.text import read_lines


def read_model_inputs(task: str, path: PathLike, options: DataOptions) -> Iterator[str]:
    if _is_lines(task, path, options):
        yield from read_lines(path, options.encoding)
        return
    split = require_parts(open_split(task, path, "test", options, "input"), path, None)
    if len(split.parts) > 1:
        raise MyT5Error(f"{path} has several languages ({', '.join(part.name for part in split.parts)}); give one file")
    yield from (example.input for example in split.examples(split.parts[0]))
    show(split.summary())


def _is_lines(task: str, path: PathLike, options: DataOptions) -> bool:
    """A pipe is taken as it comes, and tabs in a text file are text, unless a column is asked for."""
    reading = options
    if reading.columns or reading.config or reading.header is not None or os.path.isdir(path):
        return False
    if not os.path.isfile(path):
        return True
    kind = detect_format(path, reading.encoding)
    if kind == DELIMITED and format_suffix(path) in TABLE_SUFFIXES:
        table = open_table(path, kind, reading, ["input"])
        return not table.named and len(table.columns) < 2
    if kind == DELIMITED and not open_table(path, kind, reading, ["input"]).named:
        warnings.warn(f"each whole line of {path} is an input; to take a column, pass --input-column", stacklevel=1)
        return True
    return kind == TEXT or (kind == TAGGED and task != "ner")


def read_examples(task: str, path: PathLike, encoding: str | None = None) -> Iterator[Example]:
    for examples in read_split(task, Path(path), "train", encoding=encoding).values():
        yield from examples


def read_targets(
    task: str, path: PathLike, encoding: str | None = None, options: DataOptions | None = None, split: str = "test"
) -> list[str]:
    """From a task's data for one language, or from plain text with a target on each line."""
    options = options or DataOptions(encoding)
    path = rereadable(path)
    if task != "ner" and not options.columns and _is_plain_text(path, options.encoding):
        return list(read_lines(path, options.encoding))
    found = require_parts(open_split(task, path, split, options, "target"), path, options.languages)
    if len(found.parts) > 1:
        raise MyT5Error(f"{path} has {', '.join(part.name for part in found.parts)}; choose one with --languages")
    return [example.target for example in found.examples(found.parts[0])]


def _is_plain_text(path: PathLike, encoding: str | None) -> bool:
    return os.path.isfile(path) and (format_suffix(path) == ".txt" or detect_format(path, encoding) == TEXT)


def read_column(path: PathLike, field: str, encoding: str | None = None) -> list[str]:
    """A field of JSON or a table; or the lines of plain text, where a blank one is an empty text."""
    path = rereadable(path)
    if _is_plain_text(path, encoding):
        return list(read_lines(path, encoding))
    table = open_table(path, detect_format(path, encoding), ReadOptions(encoding), [field])
    column = table.named_column(field) or (field if table.named or len(table.columns) != 1 else "1")
    return [check_text_fields(record, [column], table.place(number))[column] for number, record in table.rows(None)]


def find_files(task: str, data: Path, split: str) -> dict[str, Path]:
    """By name, the first file of each language."""
    listing = find_split(data / task if (data / task).is_dir() else data, split, task == "ner")
    return {group.label or UNNAMED_LANGUAGE: Path(group.files[0][0]) for group in listing.groups if group.files}


def read_split(
    task: str,
    data: Path,
    split: str,
    languages: list[str] | None = None,
    prefix: bool = False,
    encoding: str | None = None,
) -> dict[str, list[Example]]:
    """Examples by language; empty if the split is missing. A single file serves as any split."""
    found = open_split(task, data, split, DataOptions(encoding, languages=languages))
    if prefix:
        assign_prefixes(found)
    return found.read()


def require_split(examples: dict[str, list[Example]], data: Path, split: str, languages: list[str] | None) -> None:
    found = {name for language in examples for name in (language, target_code(language))}
    if missing := [language for language in languages or () if language not in found]:
        raise MyT5Error(f"{data} has no {split} file for {', '.join(missing)}")
    if not examples:
        raise MyT5Error(f"{data} has no {split} files")
