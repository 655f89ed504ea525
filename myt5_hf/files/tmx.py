"""Reads a translation memory in TMX as a table with a column for each language.

The file is parsed piece by piece, so it may be larger than the memory. No entity is resolved, and no
other file is opened, not even the DTD.
"""

import codecs
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations
from xml.parsers import expat

from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, display_name, open_binary
from myt5_hf.files.table import ReadOptions, Rows, Table
from myt5_hf.files.text import OnError, detect_encoding, report
from myt5_hf.languages import same_language

TMX = "TMX"

# These hold the formatting codes of the document that was translated, such as `<b>`, and not its text.
_CODE_ELEMENTS = frozenset({"bpt", "ept", "it", "ph", "ut"})
# The declaration, a comment or white space, any of which may come before the first element.
_PROLOG = re.compile(r"\s+|<\?.*?\?>|<!--.*?-->", re.DOTALL)
_ROOT = re.compile(r"<(?:!DOCTYPE\s+)?(?:[\w.-]+:)?([\w.-]+)", re.IGNORECASE)
_DECLARED_ENCODING = re.compile(rb"""\s*<\?xml[^>]*\sencoding\s*=\s*["']([\w.-]+)""")
_PIECE_BYTES = 1 << 16
_SAMPLED_UNITS = 1000


@dataclass
class _Unit:
    """One translation unit."""

    line: int
    texts: dict[str, str] = field(default_factory=dict)
    """By language. A segment that names none is under the empty name."""
    left_out: Counter[str] = field(default_factory=Counter)


def xml_root(opening: Sequence[str]) -> str | None:
    """Returns the lower-case name of the first element, if a file's first lines are XML."""
    text = "\n".join(opening)
    position = 0
    while skipped := _PROLOG.match(text, position):
        position = skipped.end()
    root = _ROOT.match(text, position)
    return root[1].lower() if root else None


def open_tmx(path: PathLike, reading: ReadOptions) -> Table:
    """Opens a TMX file. A language that a unit lacks is an empty cell."""
    parser = _Parser(path, reading.encoding)
    languages = _find_languages(parser.units(), reading.columns)
    if not languages:
        raise MyT5Error(f"{display_name(path)} is TMX, but has no <seg> in a <tuv> that names its language")

    def rows(on_error: OnError | None) -> Rows:
        for unit in _Parser(path, reading.encoding).units():
            if "" in unit.texts:
                report(MyT5Error(f"{table.place(unit.line)}: a <tuv> names no language in xml:lang"), on_error)
                continue
            table.passed_over.update(unit.left_out)
            yield unit.line, dict.fromkeys(languages, "") | unit.texts

    table = Table(display_name(path), TMX, languages, rows, by_language=True)
    for one, other in combinations(languages, 2):
        if one.partition("-")[0] == other.partition("-")[0]:
            table.notes.append(f"{one} and {other} are separate columns; if they mean the same, give them one name")
    targets = [name for name in languages if not same_language(name, parser.source_language)]
    if len(languages) == 2 and len(targets) == 1:
        table.direction = (parser.source_language, targets[0])
    return table


def _find_languages(units: Iterator[_Unit], wanted: Sequence[str]) -> list[str]:
    """The languages of the first units. The search continues as long as a `wanted` one is missing."""
    languages: list[str] = []
    missing = [name for name in wanted if not name.isdecimal()]
    for count, unit in enumerate(units, 1):
        for language in unit.texts:
            if language not in languages:
                languages.append(language)
                missing = [name for name in missing if not same_language(name, language)]
        if count >= _SAMPLED_UNITS and not missing:
            break
    return [name for name in languages if name]


def _usual_spelling(tag: str) -> str:
    """Tools write `EN-US`, `en_us` and `en-US`, even within one file."""
    language, *others = re.split("[-_]", tag.strip())
    parts = [language.lower()]
    for part in others:
        is_script = len(part) == 4
        parts.append(part.title() if is_script else part.upper())
    return "-".join(parts)


class _Parser:
    """Makes one pass through a file."""

    def __init__(self, path: PathLike, encoding: str | None) -> None:
        self.path = path
        self.encoding = encoding
        self.source_language = ""
        self._finished: list[_Unit] = []
        self._unit = _Unit(0)
        self._language = ""
        self._segment: list[str] | None = None
        self._open_codes = 0
        self._leading_lines = 0

        # It is given decoded text, as it knows few encodings itself.
        self._expat = expat.ParserCreate("utf-8")
        self._expat.buffer_text = True
        self._expat.StartElementHandler = self._start
        self._expat.EndElementHandler = self._end
        self._expat.CharacterDataHandler = self._add_text
        self._expat.EntityDeclHandler = self._refuse_declared_entity
        self._expat.SkippedEntityHandler = self._refuse_unknown_entity

    def units(self) -> Iterator[_Unit]:
        """Yields the translation units."""
        try:
            for index, piece in enumerate(_decoded_pieces(self.path, self.encoding)):
                if index == 0:  # XML allows no blank line before its declaration
                    start = len(piece) - len(piece.lstrip())
                    self._leading_lines = piece.count("\n", 0, start)
                    piece = piece[start:]
                self._expat.Parse(piece, False)
                yield from self._finished
                self._finished.clear()
            self._expat.Parse("", True)
        except expat.ExpatError as error:
            raise self._error(f"not valid XML ({expat.ErrorString(error.code)})") from None
        yield from self._finished

    def _start(self, element: str, attributes: dict[str, str]) -> None:
        if self._segment is not None:
            if element in _CODE_ELEMENTS:
                self._open_codes += 1
                self._unit.left_out["formatting codes"] += 1
        elif element == "header":
            self.source_language = _usual_spelling(attributes.get("srclang", ""))
        elif element == "tu":
            self._unit = _Unit(self._line())
        elif element == "tuv":
            # Before TMX 1.3 the attribute was `lang`.
            self._language = _usual_spelling(attributes.get("xml:lang") or attributes.get("lang", ""))
        elif element == "seg":
            self._segment = []

    def _end(self, element: str) -> None:
        if self._segment is None:
            if element == "tu":
                self._finished.append(self._unit)
        elif element in _CODE_ELEMENTS:
            self._open_codes -= 1
        elif element == "seg":
            if self._language in self._unit.texts:
                self._unit.left_out["segments that repeat a language of their unit"] += 1
            else:
                self._unit.texts[self._language] = "".join(self._segment)
            self._segment = None

    def _add_text(self, text: str) -> None:
        if self._segment is not None and not self._open_codes:
            self._segment.append(text)

    def _refuse_declared_entity(self, entity: str, *_: object) -> None:
        advice = "remove the declaration, and write its text where it is used"
        raise self._error(f"the file declares the entity {entity!r}, and entities are not resolved; {advice}")

    def _refuse_unknown_entity(self, entity: str, *_: object) -> None:
        """Where a file names a DTD, expat would drop such an entity in silence."""
        raise self._error(f"the entity &{entity}; is not resolved; write its text in its place")

    def _line(self) -> int:
        return self._leading_lines + self._expat.CurrentLineNumber

    def _error(self, problem: str) -> MyT5Error:
        return MyT5Error(f"{display_name(self.path)}, line {self._line()}: {problem}")


def _decoded_pieces(path: PathLike, encoding: str | None) -> Iterator[str]:
    """A file's text in pieces of a fixed size, as all of it may be on one line."""
    with open_binary(path) as stream:
        data = stream.read(_PIECE_BYTES)
        try:
            encoding = detect_encoding(data, encoding or _declared_encoding(data))
        except MyT5Error as error:
            raise MyT5Error(f"{display_name(path)}: {error}") from None
        decoder = codecs.getincrementaldecoder(encoding)()
        line = 1
        while data:
            following = stream.read(_PIECE_BYTES)
            try:
                text = decoder.decode(data, final=not following)
            except UnicodeError as error:
                line += data.count(b"\n", 0, getattr(error, "start", 0))
                advice = "name the file's encoding with --encoding"
                raise MyT5Error(f"{display_name(path)}, line {line}: not valid {encoding}; {advice}") from None
            line += text.count("\n")
            yield text
            data = following


def _declared_encoding(head: bytes) -> str | None:
    """A declaration that can be read as ASCII is wrong if it says UTF-16: the file has been converted since."""
    declared = _DECLARED_ENCODING.match(head)
    if not declared or declared[1].lower().startswith(b"utf"):
        return None
    return declared[1].decode()
