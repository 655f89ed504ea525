"""Streams documents from files of any format, and from `datasets` sources."""

import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from myt5_hf.data.file_names import is_data, list_files, parse_name, stem
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset, parquet_size, saved_files
from myt5_hf.files.formats import (
    DELIMITED,
    FORMAT_SUFFIXES,
    JSON,
    JSON_LINES,
    TAGGED,
    TAGGED_SUFFIXES,
    TEXT,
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
    UnknownFormatError,
    binary_format,
    format_suffix,
    is_compressed,
    open_binary,
    plain_name,
    uncompressed_size,
)
from myt5_hf.files.table import Quotes, ReadOptions, Table
from myt5_hf.files.text import OnError, numbered_lines, report, sample_lines
from myt5_hf.languages import iso_code, language_in

_DEEPEST = 32


class MissingColumnError(MyT5Error):
    """A table lacks the field that holds the documents."""


def read_documents(
    path: PathLike,
    text_field: str = "text",
    encoding: str | None = None,
    on_error: OnError | None = None,
    *,
    quotes: Quotes = "auto",
) -> Iterator[str]:
    """A line of text, or a field of a record, is a document. Blank ones are left out."""
    table = open_documents(path, text_field, encoding, quotes=quotes)
    if table.format == TEXT:
        texts: Iterator[str] = (line for _, line in numbered_lines(path, encoding, on_error))
    else:
        texts = _field_texts(table, text_column(table, text_field), on_error)
    return (text for text in texts if text and not text.isspace())


def open_documents(path: PathLike, text_field: str, encoding: str | None, *, quotes: Quotes = "auto") -> Table:
    """A `.txt` file is lines whatever they hold, and so is one with tabs but no header that has the field."""
    reading, suffix = ReadOptions(encoding, (text_field,), header_if_unclear=True, quotes=quotes), format_suffix(path)
    if not os.path.isfile(path) and not is_saved_dataset(path):
        return open_lines(path, reading)
    kind = detect_format(path, encoding)
    if kind == TAGGED and suffix in TAGGED_SUFFIXES:
        return open_table(path, kind, ReadOptions(encoding))
    if kind in (TAGGED, DELIMITED):
        first = next(filter(str.strip, sample_lines(path, encoding)), "").lower()
        asked = text_field.isdecimal() or (suffix != ".txt" and text_field.lower() in re.split("[\t,;|]", first))
        kind = DELIMITED if suffix in TABLE_SUFFIXES or asked else TEXT
    return open_table(path, TEXT if suffix in (".txt", ".text") and kind in (JSON, JSON_LINES) else kind, reading)


def text_column(table: Table, text_field: str) -> str:
    if table.format.startswith(TAGGED):
        return "tokens"
    if table.format == TEXT or (not table.named and len(table.columns) == 1):
        return table.columns[0]
    if (column := table.find(text_field)) is None and table.columns:
        raise MissingColumnError(
            f"{table.name} ({table.format}) has no field {text_field!r}, but {table.list_columns()}; name one, or give "
            "its number, as text_field (on the command line, --input-column)"
        )
    return column or text_field


def _field_texts(table: Table, column: str, on_error: OnError | None) -> Iterator[str]:
    tagged = table.format.startswith(TAGGED)
    for number, record in table.rows(on_error):
        try:
            yield (
                " ".join(record[column]) if tagged else check_text_fields(record, [column], table.place(number))[column]
            )
        except MyT5Error as error:
            report(error, on_error)


def matching_files(pattern: str) -> list[Path]:
    """The files of a name, a folder or a glob, in name order, without hidden ones."""
    matches = [pattern] if Path(pattern).exists() else glob.glob(pattern, recursive=True)
    files: set[Path] = set()
    for match in map(Path, matches):
        files.update(list_files(match, _DEEPEST) if match.is_dir() and not is_saved_dataset(match) else [match])
    return sorted(file for file in files if file.is_file() or is_saved_dataset(file))


def stored_files(path: Path) -> list[Path]:
    """The file itself, or those of a `save_to_disk` folder."""
    return saved_files(path) if is_saved_dataset(path) else [path]


def text_size(path: Path) -> int:
    """Roughly the bytes of its text, so that languages in different formats are weighed alike."""
    with open_binary(next(iter(stored_files(path)), path)) as stream:
        kind = binary_format(stream.read(512))
    if kind == PARQUET and not is_compressed(path):
        return parquet_size(path)
    return workbook_size(path) if kind == ZIP else sum(map(uncompressed_size, stored_files(path)))


UNNAMED = "default"
_PLAIN_SUFFIXES = (".txt", ".text", "", *JSON_LINES_SUFFIXES)
# c4-af.tfrecord-00000-of-00064.json.gz, and English's c4-train.00000-of-01024.json.gz
_MC4_FILE = re.compile(r"c4-(?P<language>[\w-]+?)(?P<validation>-validation)?\.(?:tfrecord-)?\d+-of-\d+\.json")


@dataclass
class CorpusListing:
    files: dict[str, list[Path]] = field(default_factory=dict)
    skipped: dict[str, str] = field(default_factory=dict)
    size_every_file: bool = False


def list_corpus(
    root: Path,
    text_field: str,
    encoding: str | None,
    *,
    languages: Sequence[str] | None = None,
    quotes: Quotes = "auto",
) -> CorpusListing:
    """If any file is of the training split, those of other splits are left out."""
    listing, faults, found = CorpusListing(), [], []
    for file in filter(is_data, matching_files(str(root))):
        split, language = _split_and_language(file, root)
        suffix = "" if is_saved_dataset(file) else format_suffix(file)
        # A split, or a shard's number, says no more against a file than a language does.
        known = suffix in (*FORMAT_SUFFIXES, "") or iso_code(suffix[1:]) or not parse_name(suffix[1:]).rest
        if not known and file != root:
            listing.skipped[str(file)] = f"{suffix} is neither a format nor a language"
            continue
        try:
            if suffix not in _PLAIN_SUFFIXES or not suffix:  # a corpus may have 59,000 files, so not all are opened
                text_column(open_documents(file, text_field, encoding), text_field)
            found.append((file, split, language))
        except (MissingColumnError, UnknownFormatError) as error:
            listing.skipped[str(file)] = str(error).removeprefix(f"{file} ")
            faults.append(error)
    has_training = any(split in (None, "train") for _, split, _ in found)
    for file, split, language in found:
        if split in (None, "train") or not (has_training or _MC4_FILE.fullmatch(plain_name(file))):
            listing.files.setdefault(language, []).append(file)
        else:
            listing.skipped[str(file)] = f"it is of the {split} split"
    if not listing.files:
        reasons = "".join(f"; {name}: {reason}" for name, reason in list(listing.skipped.items())[:2])
        raise (
            faults[0]
            if faults
            else MyT5Error(f"{root} holds no text, JSON Lines, Parquet or other corpus files{reasons}")
        )
    return listing


def _split_and_language(file: Path, root: Path) -> tuple[str | None, str]:
    """The language is the first folder or part of the name that is one, or else the first that is no split."""
    if mc4 := _MC4_FILE.fullmatch(plain_name(file)):
        held_out = mc4["validation"] or mc4["language"] == "validation"
        return "validation" if held_out else "train", "en" if mc4["language"] == "train" else mc4["language"]
    folders = file.relative_to(root).parts[:-1] if root.is_dir() and file != root else ()
    names = [parse_name(part) for part in (*folders, stem(file))]
    parts = [part for name in names for part in name.rest.split(".") if part]
    in_name = names[-1].rest.split(".")
    # A folder is a language even if it is not in ISO 639, unless a well-known code stands in the file's name.
    strict = any(name.rest for name in names[:-1])
    candidates = [*(n.rest for n in names[:-1]), *in_name[:1]]
    named = next((p for p in candidates if iso_code(p, strict and p in in_name and p not in folders)), None)
    named = named or language_in(names[-1].rest, strict)
    outer = language_in(root.resolve().name if root.is_dir() else root.resolve().parent.name, common_only=True)
    language = named or (parts[0] if parts else outer or UNNAMED)
    return next((name.split for name in names if name.split), None), language


def list_as_first_release(root: Path) -> CorpusListing:
    """For going on with a run that it began: it saw fewer formats and no splits, and took any name for a language."""
    listing = CorpusListing(size_every_file=True)
    for file in matching_files(str(root)):
        name = plain_name(file)
        if format_suffix(file) in _PLAIN_SUFFIXES and file.is_file() and is_data(file):
            folders = file.relative_to(root).parts[:-1] if root.is_dir() else ()
            by_name = "train", folders[0] if folders else name.split(".")[0]
            split, language = _split_and_language(file, root) if _MC4_FILE.fullmatch(name) else by_name
            if split == "train":
                listing.files.setdefault(language, []).append(file)
    return listing


def list_as_second_release(root: Path, text_field: str, encoding: str | None) -> CorpusListing:
    """Lists a corpus as the second release did, to resume what it began."""
    return list_corpus(root, text_field, encoding)
