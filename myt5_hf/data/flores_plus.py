"""Reads FLORES+, which has a table for each language. Sentences with the same `id` say the same."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from myt5_hf.data.file_names import list_files, parse_name, stem
from myt5_hf.data.options import DataOptions
from myt5_hf.data.splits import Group
from myt5_hf.errors import MyT5Error
from myt5_hf.files.formats import detect_format, open_table
from myt5_hf.files.records import check_text_fields
from myt5_hf.files.streams import PathLike, format_suffix
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, report

_SUFFIXES = (".jsonl", ".parquet")
_FIELDS = {"id", "text", "iso_639_3"}
_OTHER_FIELDS = {
    *("iso_15924", "glottocode", "variant", "split", "last_updated"),
    *("url", "domain", "topic", "has_image", "has_hyperlink"),
}


def flores_plus_files(paths: Sequence[PathLike], encoding: str | None) -> dict[str, PathLike]:
    """Returns the files by their languages if they are FLORES+'s, one for each language, and else nothing."""
    if not paths or not all(format_suffix(path) in _SUFFIXES for path in paths):
        return {}
    files = {parse_name(stem(path)).rest: path for path in paths}
    if len(files) < len(paths) or "" in files:
        return {}
    try:
        columns = _open(paths[0], encoding).columns
    except MyT5Error:  # a damaged file is reported when it is read, and `--languages` may leave it out
        return {}
    return files if set(columns) >= _FIELDS else {}


def open_joined(files: Mapping[str, PathLike], reading: ReadOptions) -> Table:
    """Opens the files as one table with a column for each language. A missing sentence is an empty cell."""
    folder = os.path.dirname(next(iter(files.values()))) or os.curdir
    if reading.config:
        raise MyT5Error(f"--config is for a dataset on the Hub or a spreadsheet, and {folder} is FLORES+")

    def rows(on_error: OnError | None) -> Rows:
        # A language has about a thousand sentences, so they fit into the memory.
        texts = {language: _texts_by_id(path, reading.encoding, on_error) for language, path in files.items()}
        for number in sorted({number for by_id in texts.values() for number in by_id}):
            yield number, {language: by_id.get(number, "") for language, by_id in texts.items()}

    return Table(folder, "FLORES+, joined by id", list(files), rows, unit="id", by_language=True)


def open_as_pairs(groups: Sequence[Group], options: DataOptions) -> list[tuple[Group, list[Table]]]:
    """Opens a task's files as pairs of languages. It returns nothing unless they are FLORES+'s and so meant.

    Without a target column or language, each language but the input's is a target.
    """
    given = flores_plus_files([path for group in groups for path in group.paths], options.encoding)
    if not given:
        return []
    first = Path(next(iter(given.values())))
    own_fields = {name.lower() for name in _open(first, options.encoding).columns}
    if options.columns and all(name.isdecimal() or name.lower() in own_fields for name in options.columns):
        return []
    may_hold_targets = not own_fields <= _FIELDS | _OTHER_FIELDS
    if not options.columns and (len(given) == 1 or may_hold_targets):
        return []

    files = given
    if len(given) == 1:  # one file brings the other languages, as aligned text does
        beside = [path for path in list_files(first.parent, 1) if format_suffix(path) == format_suffix(first)]
        same_split = [path for path in beside if parse_name(stem(path)).word == parse_name(stem(first)).word]
        files = flores_plus_files(same_split, options.encoding) or given
    everything = open_joined(files, options)
    unnamed = Group("", None, None)
    if not options.columns and not options.target_language:
        return [(unnamed, [everything])]

    def joined(languages: Sequence[str]) -> list[Table]:
        return [open_joined({language: files[language] for language in languages}, options)]

    inputs = [everything.column(name) for name in options.input_column]
    targets = [everything.column(name) for name in options.target_columns]
    if options.target_language and not targets:
        targets = [everything.column(options.target_language)]
    others = [language for language in given if language not in inputs + targets]
    if targets or not others:
        # Where no input is named, the other languages are listed for the user to choose from.
        return [(unnamed, joined([*(inputs or others), *targets]))]
    return [(replace(unnamed, label=language), joined([*inputs, language])) for language in others]


def _open(path: PathLike, encoding: str | None) -> Table:
    return open_table(path, detect_format(path, encoding), ReadOptions(encoding))


def _texts_by_id(path: PathLike, encoding: str | None, on_error: OnError | None) -> dict[int, str]:
    table = _open(path, encoding)
    texts: dict[int, str] = {}
    for number, record in table.rows(on_error):
        place = table.place(number)
        written_id = str(record.get("id"))
        try:
            if not written_id.isdecimal():
                raise MyT5Error(f"{place}: the id must be a whole number, not {written_id[:40]}")
            if int(written_id) in texts:
                raise MyT5Error(f"{place}: the id {written_id} appears twice")
            texts[int(written_id)] = check_text_fields(record, ["text"], place)["text"]
        except MyT5Error as error:
            report(error, on_error)
    return texts
