"""Writes a table again with more columns. Text is copied line by line, so all else stays as it was typed."""

import os
import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import islice
from typing import IO

from myt5_hf.diagnostics import visible
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import parquet_batches
from myt5_hf.files.formats import FORMAT_SUFFIXES, JSON_LINES, TEXT_SUFFIXES
from myt5_hf.files.outputs import json_text, without_formula
from myt5_hf.files.records import JSON_LINES_SUFFIXES, parse_object
from myt5_hf.files.streams import COMPRESSED_SUFFIXES, PARQUET, STDIO, PathLike, format_suffix
from myt5_hf.files.table import Delimiting, Table
from myt5_hf.files.text import lines_as_typed

# For each of the table's rows in turn, its new cells.
NewCells = Iterator[Sequence[object]]

_NUMBER = re.compile(r"[+-]\d+([.,]\d+)?")


class AddedColumns:
    """The columns to add to a table. Each has a type: `str`, `float`, or `list` for words with their probabilities."""

    def __init__(self, path: PathLike, table: Table, encoding: str | None, output: PathLike) -> None:
        self._path = path
        self._table = table
        self._encoding = encoding
        self._write: Callable[[IO[bytes], Mapping[str, type], NewCells], None]
        if table.delimiting:
            self._write = self._write_delimited
            suffixes = [*TEXT_SUFFIXES, *([".tsv", ".tab"] if table.delimiting.delimiter == "\t" else [".csv"])]
        elif table.format == JSON_LINES:
            self._write, suffixes = self._write_json_lines, list(JSON_LINES_SUFFIXES)
        elif table.format == PARQUET and output != STDIO:
            self._write, suffixes = self._write_parquet, [".parquet", ".pq"]
        else:
            raise MyT5Error(
                f"--add-column takes CSV, TSV, JSON Lines, or Parquet with --output, and {table.name} is {table.format}"
            )
        suffix = os.path.splitext(output)[1].lower()
        if suffix in (*FORMAT_SUFFIXES, *COMPRESSED_SUFFIXES) and suffix not in (*suffixes, format_suffix(path)):
            raise MyT5Error(f"the table is written as it is read, as {table.format}, so {output} is the wrong name")

    def check(self, names: Sequence[str]) -> None:
        """Refuses a name that the table has."""
        for name in names:
            if not name.strip() or self._table.named_column(name.strip().lower()):
                raise MyT5Error(f"{self._table.name} cannot get a column {name!r}; it has {self._table.list_columns()}")

    def write(self, output: IO[bytes], columns: Mapping[str, type], cells: NewCells) -> None:
        """Writes the table, and takes new cells only as it needs them."""
        self.check(list(columns))
        self._write(output, columns, cells)

    def _write_delimited(self, output: IO[bytes], columns: Mapping[str, type], cells: NewCells) -> None:
        layout = self._table.delimiting
        assert layout
        writer = _CellWriter(layout)
        lines = lines_as_typed(self._path, self._encoding)
        width = len(self._table.columns)
        copied = 0
        for number, row in layout.cells():
            if number < self._table.header_line:
                continue
            *before, last = islice(lines, number - copied)
            copied = number
            text = last.rstrip("\r\n")
            line_end = last[len(text) :]
            for _ in row[width:]:  # these are empty, and would push the new cells out of their columns
                text = text.rpartition(layout.delimiter)[0]
            new = [*[""] * (width - len(row)), *(columns if number == self._table.header_line else next(cells))]
            added = [writer.text(cell, number) for cell in new]
            output.write("".join([*before, layout.delimiter.join([text, *added]), line_end]).encode())
        output.write("".join(lines).encode())
        writer.warn(self._table.name)

    def _write_json_lines(self, output: IO[bytes], columns: Mapping[str, type], cells: NewCells) -> None:
        for number, line in enumerate(lines_as_typed(self._path, self._encoding), 1):
            line = line.lstrip("\ufeff")
            if line.strip():
                new = json_text(dict(zip(columns, next(cells), strict=True)))
                record = parse_object(line, self._table.place(number))
                if taken := columns.keys() & record.keys():
                    raise MyT5Error(f"{self._table.place(number)} has a field {min(taken)!r} already")
                fields, _, end = line.rpartition("}")
                line = f"{fields}{', ' if record else ''}{new[1:]}{end}"
            output.write(line.encode())

    def _write_parquet(self, output: IO[bytes], columns: Mapping[str, type], cells: NewCells) -> None:
        import pyarrow
        from pyarrow import parquet

        word = pyarrow.struct([("text", pyarrow.string()), ("probability", pyarrow.float64())])
        types = {str: pyarrow.string(), float: pyarrow.float64(), list: pyarrow.list_(word)}
        with parquet_batches(self._path) as opened:
            schema = opened.schema
            for name, kind in columns.items():
                schema = schema.append(pyarrow.field(name, types[kind]))
            with parquet.ParquetWriter(output, schema) as writer:
                for batch in opened.batches:
                    new = zip(*islice(cells, len(batch)), strict=True)
                    writer.write_batch(pyarrow.record_batch([*batch.columns, *map(list, new)], schema=schema))


class _CellWriter:
    """Writes cells as the table's own are written, and notes the lines of those that had to be changed."""

    def __init__(self, layout: Delimiting) -> None:
        self._encloses = layout.encloses_cells()
        self._needs_quotes = re.compile(rf'^ |["\r\n{re.escape(layout.delimiter)}]')
        self._delimiter = layout.delimiter
        self._formulas: list[int] = []
        self._escapes: list[int] = []

    def text(self, cell: object, line: int) -> str:
        """The cell as it stands in the file."""
        if not isinstance(cell, str):
            text = json_text(cell)
        elif _NUMBER.fullmatch(cell) or without_formula(cell) == cell:
            text = cell
        else:
            text = str(without_formula(cell))
            self._formulas.append(line)

        if self._encloses:
            return '"{}"'.format(text.replace('"', '""')) if self._needs_quotes.search(text) else text
        escaped = visible(text).replace(self._delimiter, f"\\x{ord(self._delimiter):02x}")
        if escaped != text:
            self._escapes.append(line)
        return escaped

    def warn(self, name: str) -> None:
        """Says which cells do not hold their output exactly."""
        for lines, change in (
            (self._formulas, "begin like a spreadsheet's formula, so an apostrophe was put before them"),
            (self._escapes, "have a delimiter or a control character, which is written as an escape such as \\n"),
        ):
            if lines:
                warnings.warn(
                    f"{len(lines):,} of the new cells {change}, first for line {lines[0]:,} of {name}; JSON Lines and "
                    "Parquet keep every output exactly",
                    stacklevel=1,
                )
