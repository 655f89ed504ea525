"""Reads parallel text: FLORES-200 as a folder or archive, or any folder with a file for each language."""

import tarfile
from collections.abc import Collection, Iterator
from pathlib import Path, PurePosixPath

from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.streams import PathLike, open_binary, plain_name, unpacked
from myt5_hf.inputs.text import read_lines, stream_lines

FLORES_SPLITS = ("dev", "devtest")
_NOT_LANGUAGES = ("readme", "license", "licence", "metadata", ".", "thumbs.db", "desktop.ini")


def read_parallel(
    path: PathLike,
    split: str = "devtest",
    languages: Collection[str] | None = None,
    encoding: str | None = None,
    also: Collection[str] = (),
) -> dict[str, list[str]]:
    """Sentences by language, in name order. A blank line keeps its place. `also` may be missing; `languages` not."""
    root = Path(path)
    files = _folder_files if root.is_dir() else _archive_files
    sentences: dict[str, list[str]] = {}
    names: dict[str, str] = {}
    for language, name, lines in files(root, split, encoding):
        if languages is not None and language not in languages and language not in also:
            continue
        if language in names:
            raise MyT5Error(f"{names[language]} and {name} are both files of the language {language}")
        names[language], sentences[language] = name, list(lines)
    if missing := sorted(set(languages or ()) - set(sentences)):
        raise MyT5Error(f"{path} has no {split} file for {', '.join(missing)}")
    if not any(sentences.values()):
        raise MyT5Error(f"{path} holds no parallel text for the split {split}")
    _align(sentences, names)
    return dict(sorted(sentences.items()))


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
    return next((part for part in reversed(parts) if part.lower() not in (split, "txt", "text")), None)


def _folder_files(root: Path, split: str, encoding: str | None) -> Iterator[tuple[str, str, Iterator[str]]]:
    folder = next((f for f in (root / split, root / "flores200_dataset" / split) if f.is_dir()), root)
    for file in sorted(folder.iterdir()):
        if file.is_file() and (language := _language(file.name, split)):
            yield language, str(file), read_lines(file, encoding)


def _archive_files(archive: Path, split: str, encoding: str | None) -> Iterator[tuple[str, str, Iterator[str]]]:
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
