"""Reads parallel text: FLORES-200 as a folder or archive, any folder with a file for each language, or a table
with a column for each."""

import re
import tarfile
import warnings
from collections.abc import Collection, Iterator, Sequence
from pathlib import Path, PurePosixPath

from myt5_hf.data.file_names import canonical_split, is_data, parse_name, stem
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import DELIMITED, FORMAT_SUFFIXES, TAGGED, TEXT, detect_format, open_table
from myt5_hf.files.streams import PathLike, binary_format, format_suffix, open_binary, plain_name, unpacked
from myt5_hf.files.table import Quotes, ReadOptions, is_column_word
from myt5_hf.files.text import read_lines, stream_lines
from myt5_hf.languages import _ENGLISH_NAMES, find_english, iso_code

FLORES_SPLITS = ("dev", "devtest")
_NOT_LANGUAGES = ("readme", "license", "licence", "metadata", ".", "thumbs.db", "desktop.ini")
_REFERENCE_NUMBER = re.compile(r"(?:ref)?[_-]?\d+|ref[_-]?[A-Za-z]?", re.IGNORECASE)
_TABLE_SUFFIXES = tuple(suffix for suffix in FORMAT_SUFFIXES if suffix not in (".txt", ".text"))
# Each language's name, where its text is from, and its lines.
Texts = Iterator[tuple[str, str, Iterator[str]]]


def read_parallel(
    path: PathLike,
    split: str = "devtest",
    languages: Collection[str] | None = None,
    encoding: str | None = None,
    also: Collection[str] = (),
    *,
    quotes: Quotes = "auto",
) -> dict[str, list[str]]:
    """Sentences by language, in name order. A blank line keeps its place. `also` may be missing; `languages` not.

    A language's further references are named `de (2)` and so on.
    """
    found: dict[str, dict[str, list[str]]] = {}
    for language, name, lines in _texts(Path(path), split, encoding):
        if languages is None or language in languages or language in also:
            found.setdefault(language, {})[name] = list(lines)
    if missing := sorted(set(languages or ()) - set(found)):
        raise MyT5Error(f"{path} has no {split} file for {', '.join(missing)}")
    sentences: dict[str, list[str]] = {}
    names: dict[str, str] = {}
    for language, versions in found.items():
        ordered = sorted(versions, key=lambda name: (len(name), name))
        if len({stem(name) for name in ordered}) < len(ordered):
            raise MyT5Error(f"{ordered[0]} and {ordered[1]} are both files of the language {language}")
        for number, name in enumerate(ordered, 1):
            key = language if number == 1 else f"{language} ({number})"
            names[key], sentences[key] = name, versions[name]
            if number > 1:
                warnings.warn(f"{name} is a further reference in {language}, and is listed as {key}", stacklevel=1)
    if not any(sentences.values()):
        raise MyT5Error(f"{path} holds no parallel text for the split {split}")
    _align(sentences, names)
    return dict(sorted(sentences.items()))


def _texts(root: Path, split: str, encoding: str | None) -> Texts:
    if root.is_dir() and not is_saved_dataset(root):
        return _folder_files(root, split, encoding)
    if root.is_file():
        with open_binary(root) as stream:
            is_archive = binary_format(stream.read(512)) == "a tar archive"
    else:
        is_archive = not root.is_dir()
    return _archive_files(root, split, encoding) if is_archive else _table_columns(root, encoding)


def _align(sentences: dict[str, list[str]], names: dict[str, str]) -> None:
    """Blank lines at the end count only as far as another file has text there."""

    def filled(language: str) -> int:
        lines = sentences[language]
        return next((count for count in range(len(lines), 0, -1) if lines[count - 1].strip()), 0)

    longest = max(sentences, key=filled)
    count = filled(longest)
    for language, lines in sentences.items():
        if len(lines) < count:
            raise MyT5Error(
                f"parallel files differ in length: {names[language]} has {len(lines)} lines, {names[longest]} {count}"
            )
        del lines[count:]


def _language(name: str, split: str) -> str | None:
    """`eng_Latn.devtest`, `eng_Latn.txt.gz` and `news.eng_Latn.txt` are all `eng_Latn`."""
    parts = plain_name(name).split(".")
    if name.lower().startswith(_NOT_LANGUAGES) or any(part in FLORES_SPLITS and part != split for part in parts):
        return None
    parts = [parse_name(part).rest for part in parts if part.lower() not in (split, "txt", "text")]
    parts = [part for part in parts if part]
    while len(parts) > 1 and not iso_code(parts[-1]) and _REFERENCE_NUMBER.fullmatch(parts[-1]):
        parts.pop()
    if parts and not iso_code(parts[-1]):  # `de.news.txt`
        return next(filter(iso_code, reversed(parts)), parts[-1])
    return parts[-1] if parts else None


def _of_split(paths: list[Path], split: str, root: Path) -> list[Path]:
    """Those of the split, and those of none. Other data seldom has FLORES's `devtest`, so a split stands in for it."""
    words = {path: parse_name(stem(path), split).word for path in paths}
    present = list(dict.fromkeys(filter(None, words.values())))
    chosen = [word for word in present if word == split]
    if split != "devtest":
        chosen = chosen or [
            word for word in present if word != "devtest" and canonical_split(word) == canonical_split(split)
        ]
    # FLORES's dev is what the bundled inventory was built on, and its devtest is for reporting only.
    others = [
        word for word in present if word != "devtest" and not any(p.suffix == f".{word}" == ".dev" for p in paths)
    ]
    if not chosen and others and all(words.values()) and (split == "devtest" or len(present) == 1):
        chosen = sorted(others, key=lambda word: (canonical_split(word) != "test", canonical_split(word) == "train"))[
            :1
        ]
        warnings.warn(f"{root} has no {split} files, so those of {chosen[0]} are read; see --split", stacklevel=1)
    return [path for path, word in words.items() if not word or word in chosen]


def _folder_files(root: Path, split: str, encoding: str | None) -> Texts:
    folder = next((f for f in (root / split, root / "flores200_dataset" / split) if f.is_dir()), root)
    entries = [path for path in sorted(folder.iterdir()) if not path.name.lower().startswith(_NOT_LANGUAGES)]
    files = [path for path in entries if (path.is_file() and is_data(path)) or is_saved_dataset(path)]
    chosen = _of_split(files, split, root)
    plain = [file for file in chosen if file.is_file() and format_suffix(file) not in _TABLE_SUFFIXES]
    for file in plain:
        if language := _language(file.name, parse_name(stem(file), split).word or split):
            yield language, str(file), read_lines(file, encoding)
    for file in () if plain else chosen:
        yield from _table_columns(file, encoding)


def _table_columns(path: Path, encoding: str | None) -> Texts:
    kind = detect_format(path, encoding)
    if kind in (TEXT, TAGGED):
        raise MyT5Error(
            f"{path} is {kind}, and neither a folder, a tar archive nor a table with a column for each language"
        )
    table = open_table(path, kind, ReadOptions(encoding, header=True if kind == DELIMITED else None))
    rows = [record for _, record in table.rows(None)]
    own = parse_name(stem(path)).rest.rpartition(".")[2]
    text = next(filter(None, map(table.named_column, ("text", "sentence"))), None)
    if text and iso_code(own):  # a file for each language, as the Hub has FLORES
        columns = {own: text}
    else:
        columns = {name: name for name in table.columns if not is_column_word(name) and not name.isdecimal()}
        columns = {name: name for name in columns if all(isinstance(row.get(name) or "", str) for row in rows)}
        if sum(bool(iso_code(name)) for name in columns) < max(len(columns) / 2, 1) and not table.by_language:
            raise MyT5Error(f"{path} needs a column named for each language, and has {table.list_columns()}")
        if (unknown := [name for name in columns if not iso_code(name)]) and not table.by_language:
            warnings.warn(f"{path}: {', '.join(unknown)} taken as languages; choose with --languages", stacklevel=1)
    for language, column in columns.items():
        yield language, f"{path} ({column})", iter([row.get(column) or "" for row in rows])


def _archive_files(archive: Path, split: str, encoding: str | None) -> Texts:
    try:
        with open_binary(archive) as stream, tarfile.open(fileobj=stream, mode="r|") as tar:
            for member in tar:
                path = PurePosixPath(member.name)
                other_split = path.parent.name in FLORES_SPLITS and path.parent.name != split
                if member.isfile() and not other_split and (language := _language(path.name, split)):
                    name = f"{archive}:{member.name}"
                    yield language, name, _member_lines(tar, member, name, encoding)
    except tarfile.TarError as error:
        raise MyT5Error(f"{archive} is neither a folder nor an intact tar archive ({error})") from None


def _member_lines(tar: tarfile.TarFile, member: tarfile.TarInfo, name: str, encoding: str | None) -> Iterator[str]:
    file = tar.extractfile(member)
    assert file is not None
    try:
        with unpacked(file, name) as stream:
            yield from (line for _, line in stream_lines(stream, name, encoding))
    except tarfile.TarError as error:
        raise MyT5Error(f"{name} is cut off ({error})") from None


def read_with_reference(
    path: str,
    split: str,
    languages: list[str] | None,
    encoding: str | None,
    reference: str | None,
    *,
    quotes: Quotes = "auto",
) -> tuple[dict[str, list[str]], str]:
    """Parallel text, and the name of its reference language, which is read even if `languages` leaves it out."""
    sentences = read_parallel(path, split, languages, encoding, also=[reference] if reference else _ENGLISH_NAMES)
    found = reference or find_english(sentences)
    if found is None or found not in sentences:
        raise MyT5Error(
            f"{path} has no {reference or 'English'} file; name the language to compare with by --reference"
        )
    return sentences, found


def shared_lines(language: str, lines: Sequence[str], reference: Sequence[str]) -> list[int]:
    """Where both have text."""
    shared = [index for index, pair in enumerate(zip(lines, reference, strict=True)) if all(map(str.strip, pair))]
    if not shared:
        raise MyT5Error(f"{language} and the reference language have text on no line in common")
    return shared


def warn_of_missing(missing: dict[str, int]) -> None:
    if missing:
        counts = ", ".join(f"{language} {count:,}" for language, count in missing.items())
        warnings.warn(f"blank lines are left out as missing translations: {counts}", stacklevel=2)
