"""Reads the documents of a corpus file in any format, and tells how much text it has."""

import glob
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from myt5_hf.data.file_names import list_files
from myt5_hf.data.patterns import find_matches, has_placeholder
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset, parquet_size, saved_files
from myt5_hf.files.formats import (
    DELIMITED,
    JSON,
    JSON_LINES,
    TAGGED,
    TAGGED_SUFFIXES,
    TEXT,
    TEXT_SUFFIXES,
    detect_format,
    open_lines,
    open_table,
)
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES, check_text_fields
from myt5_hf.files.spreadsheets import workbook_size
from myt5_hf.files.streams import (
    PARQUET,
    ZIP,
    PathLike,
    binary_format_of,
    display_name,
    format_suffix,
    is_compressed,
    plain_name,
    refusal,
    uncompressed_size,
)
from myt5_hf.files.table import Quotes, ReadOptions, Table
from myt5_hf.files.text import OnError, numbered_lines, report, sample_lines
from myt5_hf.files.tmx import TMX

# The suffixes of text and JSON Lines, and that of a file which has none.
PLAIN_SUFFIXES = (*TEXT_SUFFIXES, *JSON_LINES_SUFFIXES, "")

_MAX_DEPTH = 32
# c4-af.tfrecord-00000-of-00064.json.gz, and English's c4-train.00000-of-01024.json.gz
_MC4_FILE = re.compile(r"c4-(?P<language>[\w-]+?)(?P<validation>-validation)?\.(?:tfrecord-)?\d+-of-\d+\.json")


class MissingColumnError(MyT5Error):
    """A table lacks the field that holds the documents."""


@dataclass
class CorpusListing:
    """The files of a corpus."""

    files: dict[str, list[Path]] = field(default_factory=dict)
    """By language."""
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each of the other files is left out."""
    size_every_file: bool = False
    """Measure all files and not a sample, as the first release did."""


# Reading


def read_documents(
    path: PathLike,
    text_field: str = "text",
    encoding: str | None = None,
    on_error: OnError | None = None,
    *,
    quotes: Quotes = "auto",
) -> Iterator[str]:
    """Yields a file's documents: its lines, or a field of each record. Blank ones are left out."""
    table = open_documents(path, text_field, encoding, quotes=quotes)
    texts: Iterator[str]
    if table.format == TEXT:
        texts = (line for _, line in numbered_lines(path, encoding, on_error))
    else:
        texts = _field_texts(table, text_column(table, text_field), on_error)
    return (text for text in texts if text and not text.isspace())


def open_documents(path: PathLike, text_field: str, encoding: str | None, *, quotes: Quotes = "auto") -> Table:
    """Opens a corpus file as a table. Running text can look like other formats, so in doubt it is lines."""
    reading = ReadOptions(encoding, (text_field,), header_if_unclear=True, quotes=quotes)
    if not os.path.isfile(path) and not is_saved_dataset(path):  # a pipe cannot be looked at first
        return open_lines(path, reading)

    suffix = format_suffix(path)
    kind = detect_format(path, encoding)
    if kind == TMX:
        raise refusal(display_name(path), TMX)
    if kind == TAGGED and suffix in TAGGED_SUFFIXES:
        return open_table(path, kind, ReadOptions(encoding))
    if kind in (TAGGED, DELIMITED):
        kind = DELIMITED if _is_meant_as_table(path, text_field, encoding) else TEXT
    elif kind in (JSON, JSON_LINES) and suffix in TEXT_SUFFIXES:
        kind = TEXT
    return open_table(path, kind, reading)


def _is_meant_as_table(path: PathLike, text_field: str, encoding: str | None) -> bool:
    """Tabs alone make no table. Its suffix does, or a column's number, or a header that has the field."""
    suffix = format_suffix(path)
    if suffix in TABLE_SUFFIXES or text_field.isdecimal():
        return True
    first_line = next(filter(str.strip, sample_lines(path, encoding)), "")
    return suffix != ".txt" and text_field.lower() in re.split("[\t,;|]", first_line.lower())


def text_column(table: Table, text_field: str) -> str:
    """Returns the column that holds the documents."""
    if table.format.startswith(TAGGED):
        return "tokens"
    if table.format == TEXT or (not table.named and len(table.columns) == 1):
        return table.columns[0]
    column = table.find(text_field)
    if column is None and table.columns:
        raise MissingColumnError(
            f"{table.name} ({table.format}) has no field {text_field!r}, but {table.list_columns()}; give the name or "
            "number of one with --input-column (in a recipe, text_field)"
        )
    return column or text_field


def _field_texts(table: Table, column: str, on_error: OnError | None) -> Iterator[str]:
    is_tagged = table.format.startswith(TAGGED)
    for number, record in table.rows(on_error):
        if is_tagged:
            yield " ".join(record[column])
            continue
        try:
            yield check_text_fields(record, [column], table.place(number))[column]
        except MyT5Error as error:
            report(error, on_error)


# Files


def matching_files(pattern: str) -> list[Path]:
    """Lists the files of a name, a folder, a pattern or a glob, in name order, without hidden ones."""
    if has_placeholder(pattern):
        return [match.path for match in find_matches(pattern)]
    matches = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)
    files: set[Path] = set()
    for match in map(Path, matches):
        if match.is_file() or is_saved_dataset(match):
            files.add(match)
        elif match.is_dir():
            files.update(list_files(match, _MAX_DEPTH))
    return sorted(files)


def parse_mc4_name(file: Path) -> tuple[str, str] | None:
    """Returns the split and language of one of mC4's files, and None for any other file."""
    found = _MC4_FILE.fullmatch(plain_name(file))
    if not found:
        return None
    if found["language"] in ("train", "validation"):
        return found["language"], "en"
    return "validation" if found["validation"] else "train", found["language"]


def stored_files(path: Path) -> list[Path]:
    """Returns the file itself, or those of a `save_to_disk` folder."""
    return saved_files(path) if is_saved_dataset(path) else [path]


def text_size(path: Path) -> int:
    """Returns roughly the bytes of a file's text, so that languages in different formats are weighed alike."""
    files = stored_files(path)
    kind = binary_format_of(files[0] if files else path)
    if kind == PARQUET and not is_compressed(path):
        return parquet_size(path)
    if kind == ZIP:
        return workbook_size(path)
    return sum(map(uncompressed_size, files))
