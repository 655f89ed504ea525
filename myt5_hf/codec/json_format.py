"""Reads and writes `byte_maps.json`, without ever holding its rules as Python objects."""

import json
import re
from collections.abc import Iterator
from typing import IO, Any, NoReturn

from myt5_hf.codec.backend import core
from myt5_hf.codec.tables import MAX_RULE_BYTES, pack_rules, unpack_rules
from myt5_hf.errors import MyT5Error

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
