"""Reads and writes `byte_maps.json`, without ever holding its rules as Python objects."""

import gzip
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import IO, Any, NoReturn

from myt5_hf.codec.backend import core
from myt5_hf.codec.rules import MAX_RULE_BYTES, pack_rules, unpack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.text import read_utf8

MAP_NAMES = ("decompose_map", "merge_map")
# A spelled inventory keeps its codes under this name and leaves `merge_map` empty, so that transformers spells too.
UNUSED_MERGE_MAP = "unused_merge_map"
MAX_FILE_BYTES = 256 << 20
MAX_RULES = 4_000_000
MAX_OTHER_BYTES = 1 << 20
MAX_NESTING = 32

_SPACE = re.compile(rb"[ \t\r\n]*")
_HEX = re.compile(r"[0-9a-f]{2}(?: [0-9a-f]{2})*")
_STRING = rb'"[^"\\]*(?:\\.[^"\\]*)*"'
_STRING_TOKEN = re.compile(_STRING)
# The closing quote is optional here, or an unclosed string would be scanned again from each quote inside it.
_STRUCTURE_TOKEN = re.compile(_STRING + rb"?|[][{},]")


def parse_document(data: bytes | bytearray, name: str) -> tuple[bytes, bytes, dict[str, Any]]:
    """The two rule tables and any other top-level entries, among which `UNUSED_MERGE_MAP` is a rule table too."""
    reader = _Reader(data, name)
    entries: dict[str, Any] = {}
    for _ in reader.members():
        key = reader.string()
        reader.expect(b":")
        if key in entries:
            reader.fail(f"{key} stands twice")
        if key in (*MAP_NAMES, UNUSED_MERGE_MAP):
            entries[key] = reader.rules(key)
        else:
            entries[key] = reader.other_value(key)
    if reader.peek():
        reader.fail("there is more after the end of the JSON")
    for key in MAP_NAMES:
        if key not in entries:
            raise MyT5Error(f"{name}: no {key}; byte maps are a JSON object with {' and '.join(MAP_NAMES)}")
    return entries.pop(MAP_NAMES[0]), entries.pop(MAP_NAMES[1]), entries


def write_document(file: IO[bytes], decompose: bytes, merge: bytes, others: dict[str, Any]) -> None:
    file.write(b"{\n")
    for key, value in others.items():
        text = _rules_as_json(value) if key == UNUSED_MERGE_MAP else json.dumps(value)
        file.write(f"{json.dumps(key)}: {text},\n".encode())
    file.write(f'"decompose_map": {_rules_as_json(decompose)},\n'.encode())
    file.write(f'"merge_map": {_rules_as_json(merge)}\n}}\n'.encode())


def _rules_as_json(table: bytes) -> str:
    rules = ",\n".join(f'"{key.hex(" ")}":"{value.hex(" ")}"' for key, value in unpack_rules(table))
    return f"{{\n{rules}\n}}"


class _Reader:
    def __init__(self, data: bytes | bytearray, name: str) -> None:
        self.data, self.name, self.at = data, name, 0
        self.other_bytes_left = MAX_OTHER_BYTES

    def fail(self, problem: str) -> NoReturn:
        line = self.data.count(b"\n", 0, self.at) + 1
        raise MyT5Error(f"{self.name}, line {line}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        found = bytes(self.data[self.at : self.at + 30]).decode(errors="replace")
        self.fail(f"expected {wanted}, found {found!r}" if found else "the JSON is cut off")

    def peek(self) -> bytes:
        space = _SPACE.match(self.data, self.at)
        assert space
        self.at = space.end()
        return bytes(self.data[self.at : self.at + 1])

    def expect(self, symbol: bytes) -> None:
        if self.peek() != symbol:
            self.unexpected(f"'{symbol.decode()}' in JSON")
        self.at += 1

    def members(self) -> Iterator[None]:
        """Steps through an object; the caller reads one member, or more, at each step."""
        self.expect(b"{")
        if self.peek() != b"}":
            yield
            while self.peek() == b",":
                self.at += 1
                yield
        self.expect(b"}")

    def string(self) -> str:
        if self.peek() != b'"':
            self.unexpected("a JSON string")
        limit = self.at + 18 * MAX_RULE_BYTES + 2  # every character might be written as an escape
        if not (token := _STRING_TOKEN.match(self.data, self.at, limit)):
            self.fail("the JSON is cut off" if limit >= len(self.data) else f"a rule is over {MAX_RULE_BYTES} bytes")
        try:
            text = json.loads(token.group().decode())
        except ValueError:
            self.unexpected("a valid JSON string")
        self.at = token.end()
        return text

    def rules(self, map_name: str) -> bytes:
        table, count = bytearray(), 0
        for _ in self.members():
            plain, taken, self.at = core.scan_rules(self.data, self.at, MAX_RULES - count)
            count += taken + 1
            if count > MAX_RULES:
                self.fail(f"{map_name} has more than {MAX_RULES:,} rules")
            key = self.string()
            self.expect(b":")
            if self.peek() not in b'"':
                self.fail(f"in {map_name}, the value of the rule {key[:60]!r} is not a string")
            value = self.string()
            rule = f"in {map_name}, the rule {key[:60]!r}: {value[:60]!r}"
            table += plain
            table += pack_rules([(self.hex_bytes(key, "key", rule), self.hex_bytes(value, "value", rule))])
        return bytes(table)

    def hex_bytes(self, text: str, side: str, rule: str) -> bytes:
        if not text:
            self.fail(f"{rule} has an empty {side}")
        if not _HEX.fullmatch(text):
            self.fail(f"{rule} has bad hex in its {side}; bytes are two lower-case hex digits, joined by spaces")
        if len(text) > 3 * MAX_RULE_BYTES:
            self.fail(f"{rule} is over {MAX_RULE_BYTES} bytes")
        return bytes.fromhex(text)

    def other_value(self, key: str) -> Any:
        depth = 0
        self.other_bytes_left -= len(key)
        for token in _STRUCTURE_TOKEN.finditer(self.data, self.at, self.at + max(self.other_bytes_left, 0)):
            symbol = token.group()
            if depth == 0 and symbol in (b",", b"}"):
                try:
                    value = json.loads(self.data[self.at : token.start()].decode())
                except ValueError:
                    self.fail(f"the value of {key[:60]!r} is not valid JSON in UTF-8")
                self.other_bytes_left -= token.start() - self.at
                self.at = token.start()
                return value
            depth += (symbol in (b"[", b"{")) - (symbol in (b"]", b"}"))
            if depth > MAX_NESTING:
                self.fail(f"{key[:60]!r} is nested more than {MAX_NESTING} levels deep")
        if self.at + self.other_bytes_left >= len(self.data):
            self.fail("the JSON is cut off")
        return self.fail(f"entries other than {' and '.join(MAP_NAMES)} take more than {MAX_OTHER_BYTES >> 20} MiB")


FILE_NAME = "byte_maps.json"
METADATA_KEY = "myt5_hf"
FORMAT_VERSION = 1
# Only a spelled inventory is saved with this version, so that releases which know no spelling refuse it.
SPELLED_FORMAT_VERSION = 2
ADDITIONS_KEY, ADDITIONS_SUFFIX = "only_additions_to", ".additions.json.xz"
RELEASED_FINGERPRINT = "c938f753778ec610"


@dataclass(frozen=True, eq=False, repr=False)
class ByteMaps:
    decompose: bytes
    merge: bytes
    others: dict[str, Any] = field(default_factory=dict)
    """The file's other top-level entries. Ours are under `METADATA_KEY`; transformers ignores and keeps them."""
    spelled: bool = False
    """Whether encoding leaves out the merge step. The codes keep their meaning, so the fingerprint stays the same."""

    @classmethod
    def read(cls, path: PathLike) -> "ByteMaps":
        name = display_name(path)
        decompose, merge, others = parse_document(read_utf8(path, MAX_FILE_BYTES), name)
        unused_merge = others.pop(UNUSED_MERGE_MAP, None)
        maps = cls(decompose, merge, others)
        version = maps.metadata.get("format_version", FORMAT_VERSION)
        if version not in (FORMAT_VERSION, SPELLED_FORMAT_VERSION):
            raise MyT5Error(
                f"{name} has format version {version!r}; this release reads up to {SPELLED_FORMAT_VERSION}: "
                "upgrade myt5-hf"
            )
        if ADDITIONS_KEY in maps.others:
            raise MyT5Error(
                f"{name} holds only a part of an inventory; give its name, {maps.name}, in place of the file"
            )
        if unused_merge is None and version == FORMAT_VERSION:
            return maps
        if unused_merge is None or merge:
            raise MyT5Error(
                f"{name} is marked as spelled (format version {SPELLED_FORMAT_VERSION}), so it must have an empty "
                f"merge_map and its codes in {UNUSED_MERGE_MAP}. Put the original file back, or upgrade myt5-hf"
            )
        return cls(decompose, unused_merge, maps._others_with_version(FORMAT_VERSION), spelled=True)

    @classmethod
    def described(cls, decompose: bytes, merge: bytes, **metadata: Any) -> "ByteMaps":
        return cls(decompose, merge, {METADATA_KEY: {"format_version": FORMAT_VERSION, **metadata}})

    def write(self, path: PathLike, force: bool = False) -> None:
        """A name that ends in `.gz` is compressed, reproducibly."""
        with write_file(path, force) as file:
            if str(path).endswith(".gz"):
                with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as compressed:
                    write_document(compressed, *self._stored_entries())  # type: ignore[arg-type]
            else:
                write_document(file, *self._stored_entries())

    def _stored_entries(self) -> tuple[bytes, bytes, dict[str, Any]]:
        """The decompose map, the merge map and the other entries, as the file holds them."""
        if not self.spelled:
            return self.decompose, self.merge, self.others
        return self.decompose, b"", self._others_with_version(SPELLED_FORMAT_VERSION) | {UNUSED_MERGE_MAP: self.merge}

    def _others_with_version(self, version: int) -> dict[str, Any]:
        return self.others | {METADATA_KEY: self.metadata | {"format_version": version}}

    @cached_property
    def fingerprint(self) -> str:
        """Depends on the rules alone, not on their order, the file's form or its description."""
        digest = hashlib.sha256()
        for table in (self.decompose, self.merge):
            digest.update(len(table).to_bytes(8, "little"))
            digest.update(core.sort_table(table))
        return digest.hexdigest()[:16]

    @property
    def metadata(self) -> dict[str, Any]:
        metadata = self.others.get(METADATA_KEY)
        return metadata if isinstance(metadata, dict) else {}

    @property
    def name(self) -> str:
        if self.metadata.get("name"):
            return str(self.metadata["name"])
        if not self.decompose and not self.merge:
            return "utf8"
        return "released" if self.fingerprint == RELEASED_FINGERPRINT else "unnamed"

    @property
    def label(self) -> str:
        """The name, marked if the text is spelled, for tables in which both forms may stand."""
        return f"{self.name} (spelled)" if self.spelled else self.name

    def extends(self, other: "ByteMaps") -> bool:
        """Whether every code of `other` means the same here."""
        same_decomposition = core.sort_table(self.decompose) == core.sort_table(other.decompose)
        return same_decomposition and set(unpack_rules(self.merge)).issuperset(unpack_rules(other.merge))

    def as_json(self) -> dict[str, Any]:
        """The content of the file that `write` makes."""
        decompose, merge, others = self._stored_entries()
        entries = others | dict(zip(MAP_NAMES, (decompose, merge), strict=True))
        for name in entries.keys() & {*MAP_NAMES, UNUSED_MERGE_MAP}:
            entries[name] = {key.hex(" "): value.hex(" ") for key, value in unpack_rules(entries[name])}
        return entries

    def __repr__(self) -> str:
        return f"ByteMaps({self.label}, {self.fingerprint})"
