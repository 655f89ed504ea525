"""Ways to read data that earlier releases offered, and that the package no longer uses."""

from collections.abc import Iterator, Sequence
from dataclasses import fields
from typing import Any

from myt5_hf.compat.path_rules import rules_of
from myt5_hf.compat.releases import release_of_record
from myt5_hf.data import options as data_options
from myt5_hf.data.path_rules import PathRules
from myt5_hf.errors import MyT5Error
from myt5_hf.files.conll import open_tagged
from myt5_hf.files.delimited import open_delimited
from myt5_hf.files.records import Record, check_text_fields
from myt5_hf.files.streams import PathLike
from myt5_hf.files.table import ReadOptions, Table
from myt5_hf.files.tags import Entity, entities_of


class Reading(ReadOptions):
    """The options for reading a table, with the names `input_columns` and `labels` for two of them."""

    def __init__(
        self,
        encoding: str | None = None,
        input_columns: tuple[str, ...] = (),
        target_column: str | None = None,
        header: bool | None = None,
        config: str | None = None,
        labels: tuple[str, ...] = (),
        header_if_unclear: bool = False,
        **newer: Any,  # `dataclasses.replace` passes every field by its present name
    ) -> None:
        if input_columns:
            newer["input_column"] = input_columns
        if labels:
            newer["tags"] = labels
        super().__init__(
            encoding,
            target_column=target_column,
            header=header,
            config=config,
            header_if_unclear=header_if_unclear,
            **newer,
        )

    @property
    def input_columns(self) -> Sequence[str]:
        """The old name of `input_column`."""
        return self.input_column

    @property
    def labels(self) -> Sequence[str]:
        """The old name of `tags`."""
        return self.tags


class DataOptions(data_options.DataOptions):
    """The data options as they were given while those for reading a table were an object of their own."""

    def __init__(
        self,
        reading: ReadOptions | None = None,
        languages: Sequence[str] | None = None,
        target_language: str | None = None,
        skip_bad_records: bool = False,
        validation_share: float | None = None,
        token: str | None = None,
        **newer: Any,  # `dataclasses.replace` passes every field by its name
    ) -> None:
        if reading is not None:
            newer |= _read_options(reading)
        super().__init__(
            languages=languages,
            target_language=target_language,
            skip_bad_records=skip_bad_records,
            validation_share=validation_share,
            token=token,
            **newer,
        )

    @property
    def reading(self) -> Reading:
        """The options for reading a table."""
        return Reading(**_read_options(self))


def _read_options(options: ReadOptions) -> Record:
    return {field.name: getattr(options, field.name) for field in fields(ReadOptions)}


def options_for_run(options: data_options.DataOptions, stored: Record | None) -> data_options.DataOptions:
    """Returns the options with which to resume a run. `stored` is what it recorded, or None for a new run."""
    release = release_of_record(stored)
    return options if release.data_rules else release.options(options)


def rules_for(options: data_options.DataOptions) -> PathRules:
    """Returns the rules that these options ask for."""
    return rules_of(options.release)


def read_conll(path: PathLike, encoding: str | None = None) -> Iterator[tuple[str, list[Entity]]]:
    """Yields each sentence of tagged text, with the label and text of each of its entities."""
    for _, record in open_tagged(path, ReadOptions(encoding)).rows(None):
        text = " ".join(filter(None, record["tokens"]))
        yield text, entities_of(record["tokens"], record["ner_tags"])


def read_table(path: PathLike, fields: Sequence[str], encoding: str | None = None) -> Iterator[tuple[int, Record]]:
    """Yields the rows of a CSV or TSV file whose header names `fields`, or that has just those columns."""
    table = open_delimited(path, ReadOptions(encoding), fields)
    names = [name.lower() for name in table.columns] if table.named else list(fields)
    fits = len(names) == len(table.columns) and set(fields) <= set(names)
    if table.columns and (not fits or _has_faulty_header(table, fields)):
        expected = ", ".join(fields)
        raise MyT5Error(f"{table.name}: expected the columns {expected}; found {table.list_columns()}")
    for number, row in table.rows(None):
        record = dict(zip(names, row.values(), strict=False))
        yield number, check_text_fields(record, fields, table.place(number))


def _has_faulty_header(table: Table, fields: Sequence[str]) -> bool:
    """A first row with only some of the names is a faulty header, not an example."""
    return not table.named and any(cell.strip().lower() in fields for cell in table.first_row().values())
