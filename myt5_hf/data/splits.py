"""Finds the files of one split in a folder, and the language of each."""

from collections.abc import Collection
from dataclasses import dataclass, field
from pathlib import Path

from myt5_hf.data.file_names import canonical_split, is_data, list_files, parse_name, stem
from myt5_hf.errors import MyT5Error
from myt5_hf.files.columnar import is_saved_dataset
from myt5_hf.files.formats import TEXT, detect_format
from myt5_hf.files.records import JSON_LINES_SUFFIXES, TABLE_SUFFIXES
from myt5_hf.files.streams import STDIO, PathLike, UnknownFormatError, format_suffix, rereadable
from myt5_hf.languages import language_in, language_pair

_DEEPEST = 4


@dataclass
class Group:
    """The files that make up one language of a split: one file, its shards, or aligned text."""

    label: str
    """What the files' names say beside the split. It may be empty, and need not be a language."""
    language: str | None
    direction: tuple[str, str] | None
    files: list[tuple[PathLike, str]] = field(default_factory=list)
    """Each with its format."""
    sides: dict[str, PathLike] = field(default_factory=dict)
    """Aligned text, by the part in which the names differ."""


@dataclass
class Listing:
    groups: list[Group] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    """Why each file that might have been meant is left out."""
    splits: set[str] = field(default_factory=set)
    """All that the names speak of. If there are none, the files serve as any split."""


@dataclass
class _File:
    path: Path
    split: str | None
    rests: list[str]
    rank: tuple[bool, bool]
    """Files named for nothing but their split, and near the top, come before all others."""
    is_shard: bool
    kind: str = ""


def _describe(path: Path, root: Path, asked: str) -> _File:
    parts = [*path.relative_to(root).parts[:-1], stem(path)]
    names = [parse_name(part, asked) for part in parts]
    marked = sorted((name for name in names if name.split), key=lambda name: bool(name.rest))
    exact = bool(marked) and not marked[0].rest
    rests = [
        part if name.split and name is not marked[0] else name.rest for part, name in zip(parts, names, strict=True)
    ]
    rank = (len(parts) > 2, not exact)
    return _File(path, marked[0].split if marked else None, [*filter(None, rests)], rank, names[-1].is_shard)


def find_split(
    source: PathLike, split: str, tagged: bool, encoding: str | None = None, leave_out: Collection[str] = ()
) -> Listing:
    """With `tagged`, text files are taken one by one, and otherwise as aligned text. Top folders in `leave_out` are
    other tasks'."""
    data = Path(source)
    if not data.exists() and str(source) != STDIO:
        raise MyT5Error(f"there is no file or folder {data}")
    if not data.is_dir() or is_saved_dataset(data):
        return _one_file(rereadable(STDIO if str(source) == STDIO else source), tagged, encoding)
    listing, files = Listing(), []
    for path in list_files(data, _DEEPEST):
        parts = path.relative_to(data).parts
        if is_data(path) and not (len(parts) > 2 and parts[0] in leave_out):
            files.append(_describe(path, data, split))
    listing.splits = {file.split for file in files if file.split}
    for file in files:
        if listing.splits and not file.split:
            listing.skipped[str(file.path)] = "its name has no split"
    wanted = [file for file in files if file.split == canonical_split(split) or not listing.splits]
    _group(_readable(_best_named(wanted, split, listing), encoding, listing), data, tagged, listing)
    return listing


def _best_named(files: list[_File], split: str, listing: Listing) -> list[_File]:
    """`train.jsonl` is not joined by `train_old.jsonl`, nor by a copy deeper down."""
    best: dict[Path, bool] = {}
    for file in files:
        best[file.path.parent] = min(best.get(file.path.parent, True), file.rank[1])
    shallow = any(file.rank == (False, False) for file in files)
    kept = []
    for file in files:
        loose = file.rank[1] and (not best[file.path.parent] or (shallow and not _language(file.rests)))
        if loose or (shallow and file.rank[0]):
            listing.skipped[str(file.path)] = f"another file is more plainly the {split} split"
        else:
            kept.append(file)
    return kept


def _readable(files: list[_File], encoding: str | None, listing: Listing) -> list[_File]:
    readable, faults = [], []
    for file in files:
        try:
            file.kind = detect_format(file.path, encoding)
            readable.append(file)
        except UnknownFormatError as error:  # a damaged file of a known format is not passed over
            listing.skipped[str(file.path)] = str(error).removeprefix(f"{file.path} ")
            faults.append(error)
    if faults and not readable:
        raise faults[0]
    return readable


def _language(names: list[str]) -> str | None:
    return next(filter(None, map(language_in, names)), None)


def _new_group(rests: list[str], root: Path) -> Group:
    """A folder above the data speaks only for a well-known language: it may as well be somebody's name."""
    above = [parse_name(folder.name) for folder in (root.resolve(), root.resolve().parent)]
    outer = [name.rest for name in above[: 1 + (bool(above[0].split) and not above[0].rest)]]
    language = _language(rests) or next(filter(None, (language_in(name, common_only=True) for name in outer)), None)
    pairs = (language_pair(part) for name in (*reversed(rests), *outer) for part in name.split("."))
    label = next((rest for rest in rests if language_in(rest)), rests[0] if rests else "")
    return Group(label, language, next(filter(None, pairs), None))


def _side(name: str) -> tuple[str, str]:
    """What aligned files share, and what tells them apart: `news` and `de`, of `news.de` or `news_de`."""
    cut = name.rfind(".")
    if cut < 0 and not language_in(name):
        cut = max(name.rfind("_"), name.rfind("-"))
    return name[: max(cut, 0)], name[cut + 1 :]


def _group(files: list[_File], root: Path, tagged: bool, listing: Listing) -> None:
    groups: dict[str, Group] = {}
    aligned: dict[tuple[Path, str], list[_File]] = {}
    by_label: dict[str, list[_File]] = {}
    for file in files:
        if file.kind == TEXT and not tagged:
            shared = _side(file.rests[-1])[0] if file.rests else ""
            aligned.setdefault((file.path.parent, shared), []).append(file)
        else:
            group = groups.setdefault((new := _new_group(file.rests, root)).label, new)
            by_label.setdefault(group.label, []).append(file)
    for label, found in by_label.items():
        groups[label].files = [(file.path, file.kind) for file in _without_twins(found, tagged, listing)]
    for (_, shared), found in aligned.items():
        sides: dict[str, PathLike] = {_side(file.rests[-1])[1]: file.path for file in found if file.rests}
        if len(sides) < 2 or len(sides) < len(found):
            listing.skipped |= {str(file.path): "it is plain text, with no one twin beside it" for file in found}
            continue
        group = _new_group([*filter(None, (*found[0].rests[:-1], shared))], root)
        if group.label in groups:
            other = groups[group.label]
            raise _twins(
                other.files[0][0] if other.files else next(iter(other.sides.values())), found[0].path, group.label
            )
        groups[group.label], group.sides = group, sides
    listing.groups = list(groups.values())


def _without_twins(files: list[_File], tagged: bool, listing: Listing) -> list[_File]:
    """Shards belong together. Of the same data in two formats, the usual one is taken, and else neither."""
    if len(files) == 1 or (all(file.is_shard for file in files) and len({file.path.parent for file in files}) == 1):
        return files
    usual = (*JSON_LINES_SUFFIXES, *TABLE_SUFFIXES, *((".txt", ".conll") if tagged else ()))
    chosen = [file for file in files if format_suffix(file.path) in usual and file.rank == (False, False)]
    if len(chosen) != 1:
        one, other, *_ = chosen or files
        raise _twins(one.path, other.path, _new_group(one.rests, one.path.parent).label)
    listing.skipped |= {str(file.path): f"{chosen[0].path.name} is used" for file in files if file is not chosen[0]}
    return chosen


def _twins(one: PathLike, other: PathLike, label: str) -> MyT5Error:
    return MyT5Error(f"{one} and {other} are both the same split of {label or 'the data'}; give one, or its folder")


def _one_file(source: PathLike, tagged: bool, encoding: str | None) -> Listing:
    path = Path(source)
    kind, name = detect_format(source, encoding), parse_name(stem(path))
    if kind != TEXT or tagged:
        group = _new_group([*filter(None, [name.rest])], path.parent)
        group.files = [(source, kind)]
        return Listing([group])
    shared = _side(stem(path))[0]
    twins = [file for file in list_files(path.parent, 1) if file.is_file() and is_data(file)]
    twins = [file for file in twins if shared and _side(stem(file))[0] == shared and stem(file) != shared]
    group = _new_group([*filter(None, [parse_name(shared).rest if len(twins) > 1 else name.rest])], path.parent)
    if len(twins) > 1:
        group.sides = {_side(stem(file))[1]: file for file in twins}
    else:
        group.files = [(source, kind)]
    return Listing([group])
