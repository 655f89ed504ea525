"""Reads tagged text: a token on each line, and a blank line after each sentence."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice, pairwise

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name, format_suffix
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, numbered_lines, report

Entity = tuple[str, str]
TAG = re.compile(r"O|[BIESLU]-\S+")
_BARE_TAG = re.compile(r"[A-Za-z][\w/-]*")
_TAG_AS_FEATURE = re.compile(rf"(?:^|\|)(?:name|ner?|entity)=({TAG.pattern}?)(?:\||$)", re.IGNORECASE)
_COLUMN_GAP = re.compile(r"[ \t]+")
_INDEX = re.compile(r"\d+([.-]\d+)?", re.ASCII)
_METADATA = re.compile(r"#\s*\w[\w. -]*=|# id\s")
_TAG_NAMES = ("tag", "tags", "label", "labels", "ner", "ner_tag", "ner_tags")
_TOKEN_NAMES = ("word", "words", "token", "tokens", "form")
_CHUNK_LABELS = {"NP", "VP", "PP", "NC", "VC", "PC", "ADJP", "ADVP", "SBAR"}
_SAMPLED_LINES = 20_000
_LONGEST_SENTENCE = 5000


def entities_of(tokens: Sequence[str], tags: Sequence[str]) -> list[Entity]:
    """The label and text of each entity, from IOB1, BIO, IOBES or BILOU tags. A tag without a prefix counts as `I-`."""
    entities: list[Entity] = []
    open_label = None
    for token, tag in zip(tokens, tags, strict=True):
        place, label = (tag[0], tag[2:]) if TAG.fullmatch(tag) else ("I", tag)
        if place in "IEL" and label == open_label:
            entities[-1] = (
                label,
                f"{entities[-1][1]} {token}" if entities[-1][1] and token else entities[-1][1] + token,
            )
        elif place != "O":
            entities.append((label, token))
        open_label = label if place in "BI" else None
    return [entity for entity in entities if entity[1]]


def _cells(line: str, delimiter: str | None) -> list[str]:
    if delimiter in (",", ";"):
        return [cell.strip(" ") for cell in next(csv.reader([line], delimiter=delimiter))]
    if delimiter and delimiter in line.strip(" \t"):
        return [cell.strip(" ") for cell in line.rstrip(" \t").split(delimiter)]
    return _COLUMN_GAP.split(line.strip(" \t"))


def _delimiter(path: PathLike, lines: Sequence[str]) -> str | None:
    """None for any run of spaces and tabs."""
    filled = [line.strip(" \t") for line in lines if line.strip() and not line.startswith("#")]
    for mark in ",;\t" if format_suffix(path) == ".csv" else "\t":
        if sum(mark in line for line in filled) > 0.8 * len(filled):
            spaced = sum(" " in line for line in filled) > 0.8 * len(filled)
            return None if spaced and mark == "\t" and all(TAG.fullmatch(x.split()[-1]) for x in filled[-9:]) else mark
    return None


def _tag_columns(rows: Sequence[Sequence[str]], width: int) -> list[int]:
    """Those that hold tags in nearly all rows."""
    tagged = Counter(index for row in rows for index, cell in enumerate(row) if index and TAG.fullmatch(cell))
    return [index for index in range(width) if tagged[index] > 0.7 * len(rows)]


def looks_tagged(path: PathLike, opening: Sequence[str]) -> bool:
    delimiter = _delimiter(path, opening)
    rows = [_cells(line, delimiter) for line in opening if line.strip() and not line.startswith("#")]
    rows = rows[1:] if len(rows) > 1 and _names_tags(rows[0]) else rows
    return bool(rows) and bool(_tag_columns(rows, max(map(len, rows))))


def _names_tags(row: Sequence[str]) -> bool:
    names = [cell.lower() for cell in row]
    return len(row) > 1 and (names[-1] in _TAG_NAMES or bool({*names} & {*_TAG_NAMES} and {*names} & {*_TOKEN_NAMES}))


@dataclass
class _Layout:
    delimiter: str | None
    width: int
    header: list[str]
    token: int = 0
    tag: int = -1
    """Counted from the end, as a token may hold spaces."""
    counter: int | None = None
    """The column that numbers each sentence's tokens."""
    sentence: int | None = None
    """The column that names each token's sentence."""
    tag_form: str = "prefixed"
    token_prefix: str = ""
    ragged: bool = False


def _find_layout(path: PathLike, reading: ReadOptions) -> _Layout:
    lines = [line for _, line in islice(numbered_lines(path, reading.encoding, lambda error: None), _SAMPLED_LINES)]
    delimiter = _delimiter(path, lines)
    rows = [
        _cells(line, delimiter) for line in lines if line.strip(" \t,;") and not line.startswith(("#", "-DOCSTART-"))
    ]
    has_header = bool(rows) and (_names_tags(rows[0]) if reading.header is None else reading.header)
    header = [cell.lower() for cell in rows.pop(0)] if has_header else []
    width, count = max(Counter(map(len, rows)).items(), key=lambda item: item[::-1], default=(2, 0))
    layout = _Layout(delimiter, max(width, 2), header, ragged=count < 0.9 * len(rows))
    rows = [row for row in rows if len(row) == layout.width]
    _find_tokens(layout, rows)
    if len(reading.input_columns) > 1:
        raise MyT5Error(f"{display_name(path)} is tagged text, which has one input column: its tokens")
    for wanted in reading.input_columns:
        layout.token = _chosen(path, layout, wanted)
    tag = _chosen(path, layout, reading.target_column) if reading.target_column else _find_tags(path, layout, rows)
    layout.tag, tags = tag - layout.width, Counter(row[tag] for row in rows)
    if any(map(_TAG_AS_FEATURE.search, tags)):
        layout.tag_form = "feature"
    elif tags["O"] > tags.total() / 3 and all(_BARE_TAG.fullmatch(t) and not re.search(r"^.[-_]|-.$", t) for t in tags):
        layout.tag_form = "bare" if len(tags) > 1 else "prefixed"
    # WikiANN writes its language before every token.
    prefixes = {found[0] if (found := re.match("[a-z-]{2,12}:", row[layout.token])) else "" for row in rows}
    layout.token_prefix = prefixes.pop() if len(prefixes) == 1 and len(rows) > 1 else ""
    return layout


def _find_tokens(layout: _Layout, rows: list[list[str]]) -> None:
    """Leading columns that count are no tokens. That is decided for the whole file, so numbers may be a sentence."""
    if layout.header and (named := next((name for name in layout.header if name in _TOKEN_NAMES), None)):
        layout.token = layout.header.index(named)
        layout.sentence = next((i for i, name in enumerate(layout.header) if name.startswith("sent")), None)
        return
    while layout.token + 2 < layout.width and rows and all(_INDEX.fullmatch(row[layout.token]) for row in rows):
        numbers = [int(row[layout.token]) for row in rows if row[layout.token].isdigit()]
        if not all(b - a in (0, 1) or b in (0, 1) for a, b in pairwise(numbers)):
            return
        if sum(a == b for a, b in pairwise(numbers)) > len(numbers) / 2:
            layout.sentence = layout.token
        else:
            layout.counter = layout.token
        layout.token += 1


def _find_tags(path: PathLike, layout: _Layout, rows: list[list[str]]) -> int:
    found = [index for index in _tag_columns(rows, layout.width) if index > layout.token]
    labels = {index: {row[index][2:] for row in rows} - {""} for index in found}
    entities = [index for index in found if not labels[index] & _CHUNK_LABELS] or found
    entities = [index for index in entities if labels[index]] or entities[-1:]
    if len(entities) > 1 and (layout.token or entities[-1] != layout.width - 1):
        numbers = " and ".join(str(index + 1) for index in entities)
        raise MyT5Error(f"{display_name(path)} has tags in the columns {numbers}; choose one with --target-column")
    return entities[-1] if entities else layout.width - 1


def _chosen(path: PathLike, layout: _Layout, wanted: str) -> int:
    if wanted.lower() in layout.header:
        return layout.header.index(wanted.lower())
    if not wanted.isdecimal() or not 0 < int(wanted) <= layout.width:
        columns = ", ".join(layout.header) or f"1 to {layout.width}"
        raise MyT5Error(f"{display_name(path)} has no column {wanted!r}; its columns are {columns}")
    return int(wanted) - 1


def _token_and_tag(layout: _Layout, cells: list[str]) -> tuple[str, str | None]:
    """The tag is None if the line has none."""
    tag = cells[layout.tag] if len(cells) >= -layout.tag else ""
    if layout.tag_form == "feature" and len(cells) == layout.width:
        tag = found[1] if (found := _TAG_AS_FEATURE.search(tag)) else "O"
    valid = TAG.fullmatch(tag) or (layout.tag_form == "bare" and len(cells) > 1 and _BARE_TAG.fullmatch(tag))
    # Between spaces, a token with a space in it makes a line longer, and an empty one makes it shorter.
    extra = len(cells) - layout.width
    if len(cells) > layout.token + 1 and (layout.ragged or (extra > 0 and layout.delimiter)):
        extra = 0
    token = " ".join(cells[layout.token : layout.token + 1 + extra]) if extra >= -1 else None
    return (token or "").removeprefix(layout.token_prefix), tag if valid and token is not None else None


def _blocks(path: PathLike, layout: _Layout, encoding: str | None, on_error: OnError | None) -> Iterator[list[tuple]]:
    """Each sentence's lines: their numbers, texts and cells."""
    block: list[tuple] = []
    header, sentence = layout.header, ""
    for number, line in numbered_lines(path, encoding, on_error):
        blank = not line.strip() or (layout.delimiter in (",", ";") and not line.strip(" ,;"))
        cells = [] if blank else _cells(line, layout.delimiter)
        if cells and header and [cell.lower() for cell in cells] == header:
            header = []
            continue
        if cells and (_is_comment(layout, line, cells) or _is_no_word(layout, cells)):
            continue
        is_token = cells and "-DOCSTART-" not in cells[: layout.token + 1]
        named = _cell(cells, layout.sentence) or sentence
        if not is_token or named != sentence or (block and _counts_anew(block[-1][2], cells, layout.counter)):
            yield block
            block, sentence = [], named
        if is_token:
            block.append((number, line, cells))
    yield block


def _cell(cells: list[str], column: int | None) -> str:
    return "" if column is None or column >= len(cells) else cells[column]


def _is_no_word(layout: _Layout, cells: list[str]) -> bool:
    """CoNLL-U has lines for contractions (`1-2`) and empty nodes (`1.1`) beside those of the words."""
    found = _INDEX.fullmatch(_cell(cells, layout.counter))
    return bool(found and found[1])


def _counts_anew(before: list[str], cells: list[str], column: int | None) -> bool:
    last, this = _cell(before, column), _cell(cells, column)
    return this in ("0", "1") and last.isdecimal() and int(last) >= int(this)


def _is_comment(layout: _Layout, line: str, cells: list[str]) -> bool:
    """`#` and `#hashtag` are tokens too, if they have a tag."""
    if not cells[0].startswith("#"):
        return False
    if layout.token or _token_and_tag(layout, cells)[1] is None:
        return True
    return cells[0] == "#" and len(cells) > layout.width and (bool(_METADATA.match(line)) or not layout.ragged)


def open_tagged(path: PathLike, reading: ReadOptions) -> Table:
    name, layout = display_name(path), _find_layout(path, reading)

    def rows(on_error: OnError | None) -> Rows:
        for block in _blocks(path, layout, reading.encoding, on_error):
            parsed = [(number, line, *_token_and_tag(layout, cells)) for number, line, cells in block]
            if bad := next((item for item in parsed if item[3] is None), None):
                problem = f"expected a token and a tag (O, B-X or I-X), found {bad[1].strip()[:60]!r}"
                report(MyT5Error(f"{name}, line {bad[0]}: {problem}"), on_error)
            elif len(parsed) > _LONGEST_SENTENCE:
                problem = f"a sentence of {len(parsed):,} tokens starts here; put a blank line after each sentence"
                report(MyT5Error(f"{name}, line {block[0][0]}: {problem}"), on_error)
            elif parsed:
                yield block[0][0], {"tokens": [item[2] for item in parsed], "ner_tags": [item[3] for item in parsed]}

    described = f"tagged text (tokens in column {layout.token + 1}, tags in column {layout.width + layout.tag + 1})"
    return Table(name, described, ["tokens", "ner_tags"], rows)


def read_conll(path: PathLike, encoding: str | None = None) -> Iterator[tuple[str, list[Entity]]]:
    """Each sentence, with the label and text of each of its entities."""
    for _, record in open_tagged(path, ReadOptions(encoding)).rows(None):
        yield " ".join(filter(None, record["tokens"])), entities_of(record["tokens"], record["ner_tags"])
