"""Reads parallel text, in which line n of every language says the same.

It may be FLORES-200 as a folder or an archive, FLORES+, any folder with a file for each language, or a
table with one column per language.
"""

import re
import tarfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath

from myt5_hf.data.file_names import canonical_split, is_data, list_files, parse_name, stem
from myt5_hf.data.flores_plus import flores_plus_files, open_joined
from myt5_hf.data.patterns import find_matches, is_pattern, of_split
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import DELIMITED, FORMAT_SUFFIXES, TAGGED, TEXT, TEXT_SUFFIXES, detect_format, open_table
from myt5_hf.files.records import JSON_LINES_SUFFIXES, Record
from myt5_hf.files.streams import TAR, PathLike, binary_format_of, format_suffix, open_binary, plain_name, unpacked
from myt5_hf.files.table import Quotes, ReadOptions, Table, is_column_word
from myt5_hf.files.text import read_lines, stream_lines
from myt5_hf.languages import ENGLISH_NAMES, find_english, iso_code

FLORES_SPLITS = ("dev", "devtest")
_NOT_LANGUAGES = ("readme", "license", "licence", "metadata", ".", "thumbs.db", "desktop.ini")
_REFERENCE_NUMBER = re.compile(r"(?:ref)?[_-]?\d+|ref[_-]?[A-Za-z]?", re.IGNORECASE)
_TABLE_SUFFIXES = tuple(suffix for suffix in FORMAT_SUFFIXES if suffix not in TEXT_SUFFIXES)


@dataclass
class Text:
    """One language's side of parallel text."""

    language: str
    source: str
    """Where it is, for messages."""
    lines: Iterator[str]
    """They are read only when asked for. In an archive, that must be before the next text is."""


Texts = Iterator[Text]


def read_parallel(
    path: PathLike,
    split: str = "devtest",
    languages: Collection[str] | None = None,
    encoding: str | None = None,
    also: Collection[str] = (),
    *,
    quotes: Quotes = "auto",
) -> dict[str, list[str]]:
    """Returns the sentences of each language, in name order. A blank line keeps its place.

    All of `languages` must be there, while those in `also` are read if they are. A language's further
    references are named `de (2)` and so on.
    """
    found: dict[str, dict[str, list[str]]] = {}
    for text in _texts(Path(path), split, ReadOptions(encoding, quotes=quotes)):
        if languages is None or text.language in languages or text.language in also:
            found.setdefault(text.language, {})[text.source] = list(text.lines)
    if missing := sorted(set(languages or ()) - set(found)):
        raise MyT5Error(f"{path} has no {split} file for {', '.join(missing)}")

    sentences = {}
    sources = {}
    for language, references in found.items():
        for name, source in _name_references(language, references).items():
            sentences[name] = references[source]
            sources[name] = source
    if not any(sentences.values()):
        raise MyT5Error(f"{path} holds no parallel text for the split {split}")
    _align(sentences, sources)
    return dict(sorted(sentences.items()))


def read_with_reference(
    path: str,
    split: str,
    languages: list[str] | None,
    encoding: str | None,
    reference: str | None,
    *,
    quotes: Quotes = "auto",
) -> tuple[dict[str, list[str]], str]:
    """Returns parallel text, and the name of the language that the others are compared with.

    That is English unless `reference` names another. It is read even if `languages` leaves it out.
    """
    also = [reference] if reference else ENGLISH_NAMES
    sentences = read_parallel(path, split, languages, encoding, also, quotes=quotes)
    found = reference or find_english(sentences)
    if found is None or found not in sentences:
        advice = "name the language to compare with by --reference"
        raise MyT5Error(f"{path} has no {reference or 'English'} file; {advice}")
    return sentences, found


def shared_lines(language: str, lines: Sequence[str], reference: Sequence[str]) -> list[int]:
    """Returns the indices at which both a language and the reference language have text."""
    pairs = zip(lines, reference, strict=True)
    shared = [index for index, pair in enumerate(pairs) if all(map(str.strip, pair))]
    if not shared:
        raise MyT5Error(f"{language} and the reference language have text on no line in common")
    return shared


def warn_of_missing(missing: dict[str, int]) -> None:
    """Warns of each language's count of blank lines, if there are any."""
    if missing:
        counts = ", ".join(f"{language} {count:,}" for language, count in missing.items())
        warnings.warn(f"blank lines are skipped as missing translations: {counts}", stacklevel=2)


def _name_references(language: str, sources: Collection[str]) -> dict[str, str]:
    """Names a language's files `de`, `de (2)` and so on. The plainest file comes first."""
    first, *further = sorted(sources, key=lambda source: (len(source), source))
    if len(set(map(stem, sources))) < len(sources):
        raise MyT5Error(f"{first} and {further[0]} are both files of the language {language}")
    named = {language: first}
    for number, source in enumerate(further, 2):
        name = f"{language} ({number})"
        named[name] = source
        message = f"{source} is an additional reference in {language}, and is listed as {name}"
        warnings.warn(message, stacklevel=1)
    return named


def _align(sentences: dict[str, list[str]], sources: dict[str, str]) -> None:
    """Cuts all to one length. Blank lines at the end count only as far as another file has text."""
    longest = max(sentences, key=lambda language: _filled_length(sentences[language]))
    count = _filled_length(sentences[longest])
    for language, lines in sentences.items():
        if len(lines) < count:
            lengths = f"{sources[language]} has {len(lines)} lines, {sources[longest]} {count}"
            raise MyT5Error(f"parallel files differ in length: {lengths}")
        del lines[count:]


def _filled_length(lines: list[str]) -> int:
    count = len(lines)
    while count and not lines[count - 1].strip():
        count -= 1
    return count


def _texts(root: Path, split: str, reading: ReadOptions) -> Texts:
    if is_pattern(root):
        return _pattern_texts(root, split, reading)
    if is_saved_dataset(root):
        return _table_texts(root, reading)
    if root.is_dir():
        return _folder_texts(root, split, reading)
    if root.is_file() and binary_format_of(root) != TAR:
        return _table_texts(root, reading)
    return _archive_texts(root, split, reading.encoding)  # a pipe cannot be looked at first


def _pattern_texts(pattern: Path, split: str, reading: ReadOptions) -> Texts:
    for match in of_split(find_matches(pattern, split), split):
        if match.language is None:
            yield from _table_texts(match.path, reading)
        elif format_suffix(match.path) in _TABLE_SUFFIXES:
            yield from _table_texts(match.path, reading, match.language)
        else:
            yield Text(match.language, str(match.path), read_lines(match.path, reading.encoding))


# Folders


def _folder_texts(root: Path, split: str, reading: ReadOptions) -> Texts:
    folders = (root / split, root / "flores200_dataset" / split, root)
    folder = next(filter(Path.is_dir, folders))
    files = [file for file in list_files(folder, 1) if is_data(file)]
    files = [file for file in files if not file.name.lower().startswith(_NOT_LANGUAGES)]
    files = _files_of_split(files, split, root)

    plain = [file for file in files if file.is_file() and format_suffix(file) not in _TABLE_SUFFIXES]
    if not plain:  # beside text files, a table is taken for a description of them
        yield from _texts_of_tables(files, reading)
    for file in plain:
        own_split = parse_name(stem(file), split).word or split
        if language := _language_of(file.name, own_split):
            yield Text(language, str(file), read_lines(file, reading.encoding))


def _files_of_split(files: list[Path], split: str, root: Path) -> list[Path]:
    """The files of this split, and those that name none."""
    words = {file: parse_name(stem(file), split).word for file in files}
    present = list(dict.fromkeys(filter(None, words.values())))
    # FLORES's dev is what the bundled inventory was built on, and its devtest is for reporting only.
    # So neither ever stands in for another split.
    others = [word for word in present if word != "devtest"]
    stand_ins = others
    if any(file.suffix == ".dev" for file in files):
        stand_ins = [word for word in others if word != "dev"]

    chosen = [word for word in present if word == split]
    if not chosen and split != "devtest":
        chosen = [word for word in others if canonical_split(word) == canonical_split(split)]
    # The default split is FLORES's, which other data seldom has.
    may_stand_in = all(words.values()) and (split == "devtest" or len(present) == 1)
    if not chosen and stand_ins and may_stand_in:
        preference = {"test": 0, "train": 2}
        best = min(stand_ins, key=lambda word: preference.get(canonical_split(word), 1))
        message = f"{root} has no {split} files, so those of {best} are read; see --split"
        warnings.warn(message, stacklevel=1)
        chosen = [best]
    return [file for file, word in words.items() if not word or word in chosen]


def _language_of(name: str, split: str) -> str | None:
    """`eng_Latn.devtest`, `eng_Latn.txt.gz` and `news.eng_Latn.txt` are all `eng_Latn`."""
    parts = plain_name(name).split(".")
    of_other_split = any(part in FLORES_SPLITS and part != split for part in parts)
    if of_other_split or name.lower().startswith(_NOT_LANGUAGES):
        return None
    parts = [parse_name(part).rest for part in parts if part.lower() not in (split, "txt", "text")]
    parts = [part for part in parts if part]
    while len(parts) > 1 and _REFERENCE_NUMBER.fullmatch(parts[-1]):
        parts.pop()
    if not parts:
        return None
    return next(filter(iso_code, reversed(parts)), parts[-1])


# Tables


def _texts_of_tables(files: list[Path], reading: ReadOptions) -> Texts:
    flores_plus = flores_plus_files(files, reading.encoding)
    if not flores_plus:
        for file in files:
            yield from _table_texts(file, reading)
        return
    rows = [record for _, record in open_joined(flores_plus, reading).rows(None)]
    for language, path in flores_plus.items():
        yield Text(language, str(path), iter([row[language] for row in rows]))


def _table_texts(path: Path, reading: ReadOptions, language_of_file: str | None = None) -> Texts:
    kind = detect_format(path, reading.encoding)
    if kind in (TEXT, TAGGED):
        raise MyT5Error(
            f"{path} is {kind}, but expected a folder, a tar archive, a table with a column for each language, or a "
            "pattern with {language}"
        )
    if kind == DELIMITED:
        reading = replace(reading, header=True)
    table = open_table(path, kind, reading)
    rows = [record for _, record in table.rows(None)]

    own_language = language_of_file or parse_name(stem(path)).rest.rpartition(".")[2]
    text_column = table.first_named(("text", "sentence"))
    if text_column and (language_of_file or iso_code(own_language)):  # a file for each language, as the Hub has FLORES
        columns = {own_language: text_column}
    else:
        columns = {name: name for name in _language_columns(table, rows)}
    for language, column in columns.items():
        yield Text(language, f"{path} ({column})", iter([row.get(column) or "" for row in rows]))


def _language_columns(table: Table, rows: list[Record]) -> list[str]:
    names = [name for name in table.columns if not is_column_word(name) and not name.isdecimal()]
    names = [name for name in names if all(isinstance(row.get(name) or "", str) for row in rows)]
    if table.by_language:
        return names
    unknown = [name for name in names if not iso_code(name)]
    if not names or len(unknown) > len(names) / 2:
        raise MyT5Error(f"{table.name} needs one column per language, named after it, but has {table.list_columns()}")
    if unknown:
        message = f"{table.name}: {', '.join(unknown)} taken as languages; choose with --languages"
        warnings.warn(message, stacklevel=1)
    return names


# Archives


def _archive_texts(archive: Path, split: str, encoding: str | None) -> Texts:
    try:
        with open_binary(archive) as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
            for member in tar:
                path = PurePosixPath(member.name)
                of_other_split = path.parent.name in FLORES_SPLITS and path.parent.name != split
                if not member.isfile() or of_other_split:
                    continue
                if language := _language_of(path.name, split):
                    source = f"{archive}:{member.name}"
                    yield Text(language, source, _member_lines(tar, member, source, encoding))
    except tarfile.TarError as error:
        raise MyT5Error(f"{archive} is neither a folder nor an intact tar archive ({error})") from None


def _member_lines(tar: tarfile.TarFile, member: tarfile.TarInfo, name: str, encoding: str | None) -> Iterator[str]:
    if format_suffix(member.name) in JSON_LINES_SUFFIXES:
        raise MyT5Error(
            f"{name} is JSON, and only plain text can be read from an archive; unpack it, and give the folder"
        )
    file = tar.extractfile(member)
    assert file is not None
    try:
        with unpacked(file, name) as stream:
            for _, line in stream_lines(stream, name, encoding):
                yield line
    except tarfile.TarError as error:
        raise MyT5Error(f"{name} is cut off ({error})") from None
