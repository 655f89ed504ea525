"""An inventory's rules, and their file `byte_maps.json`.

The file can hold millions of rules, so it is read straight into rule tables (see `rules`), and
never through `json.load`. It may come from anyone, so the size of everything in it is limited.
"""

import gzip
import hashlib
import json
import re
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import IO, Any, NoReturn, cast

from myt5_hf.codec.backend import core
from myt5_hf.codec.rules import MAX_RULE_BYTES, pack_rules, unpack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file
from myt5_hf.files.streams import PathLike, display_name
from myt5_hf.files.text import read_utf8

FILE_NAME = "byte_maps.json"
MAP_NAMES = ("decompose_map", "merge_map")
METADATA_KEY = "myt5_hf"
RELEASED_FINGERPRINT = "c938f753778ec610"

FORMAT_VERSION = 1
# Only a spelled inventory has this version, so that releases that know no spelling refuse it.
SPELLED_FORMAT_VERSION = 2
# A spelled inventory keeps its codes here and leaves `merge_map` empty, so transformers spells too.
UNUSED_MERGE_MAP = "unused_merge_map"
# In the description of a spelled export's inventory, which has no codes.
PART_OF_KEY = "part_of"

# The wide inventory is shipped as its additions to the bundled one, in a file marked with this key.
ADDITIONS_KEY = "only_additions_to"
ADDITIONS_SUFFIX = ".additions.json.xz"

MAX_FILE_BYTES = 256 << 20
MAX_RULES = 4_000_000
MAX_OTHER_BYTES = 1 << 20
MAX_NESTING = 32
# A byte takes three characters, each of which might be written as an escape of six.
_MAX_STRING_BYTES = 3 * 6 * MAX_RULE_BYTES + len('""')

_TABLE_KEYS = (*MAP_NAMES, UNUSED_MERGE_MAP)
_BOTH_MAPS = " and ".join(MAP_NAMES)
_SPACE = re.compile(rb"[ \t\r\n]*")
_HEX = re.compile(r"[0-9a-f]{2}(?: [0-9a-f]{2})*")
_STRING = rb'"[^"\\]*(?:\\.[^"\\]*)*"'
_STRING_TOKEN = re.compile(_STRING)
# The closing quote is optional, or an unclosed string would be scanned again from each quote in it.
_STRUCTURE_TOKEN = re.compile(_STRING + rb"?|[][{},]")


@dataclass(frozen=True, eq=False, repr=False)
class ByteMaps:
    """An inventory: the tables of its decompose rules and its merge rules, and its description."""

    decompose: bytes
    merge: bytes
    others: dict[str, Any] = field(default_factory=dict)
    """The file's other entries, which transformers ignores. Ours are under `METADATA_KEY`."""
    spelled: bool = False
    """Whether encoding skips the merge step. The codes and the fingerprint stay the same."""

    @classmethod
    def read(cls, path: PathLike) -> "ByteMaps":
        """Reads a `byte_maps.json`, compressed or not."""
        name = display_name(path)
        decompose, merge, others = parse_document(read_utf8(path, MAX_FILE_BYTES), name)
        unused_merge = others.pop(UNUSED_MERGE_MAP, None)
        maps = cls(decompose, merge, others)

        version = maps.metadata.get("format_version", FORMAT_VERSION)
        if version not in (FORMAT_VERSION, SPELLED_FORMAT_VERSION):
            raise MyT5Error(
                f"{name} has format version {version!r}; this release reads up to "
                f"{SPELLED_FORMAT_VERSION}: upgrade myt5-hf"
            )
        if ADDITIONS_KEY in maps.others:
            raise MyT5Error(
                f"{name} holds only a part of an inventory; give its name, {maps.name}, in place of the file"
            )
        if unused_merge is None and version == FORMAT_VERSION:
            return maps

        if unused_merge is None or merge:
            raise MyT5Error(
                f"{name} is marked as spelled (format version {SPELLED_FORMAT_VERSION}), so it "
                f"must have an empty merge_map and its codes in {UNUSED_MERGE_MAP}. "
                "Put the original file back, or upgrade myt5-hf"
            )
        return cls(decompose, unused_merge, maps._others_with_version(FORMAT_VERSION), spelled=True)

    @classmethod
    def described(cls, decompose: bytes, merge: bytes, **metadata: object) -> "ByteMaps":
        """Makes a new inventory with this metadata, such as its name and languages."""
        return cls(decompose, merge, {METADATA_KEY: {"format_version": FORMAT_VERSION, **metadata}})

    def write(self, path: PathLike, force: bool = False) -> None:
        """Writes the file. A name that ends in `.gz` is compressed, reproducibly."""
        with write_file(path, force) as file:
            if str(path).endswith(".gz"):
                with gzip.GzipFile("", "wb", fileobj=file, mtime=0) as compressed:
                    write_document(cast(IO[bytes], compressed), *self._stored_entries())
            else:
                write_document(file, *self._stored_entries())

    def as_json(self) -> dict[str, Any]:
        """The content of the file that `write` makes."""
        decompose, merge, others = self._stored_entries()
        entries = others | {"decompose_map": decompose, "merge_map": merge}
        for name in entries.keys() & _TABLE_KEYS:
            rules = unpack_rules(entries[name])
            entries[name] = {key.hex(" "): value.hex(" ") for key, value in rules}
        return entries

    def _stored_entries(self) -> tuple[bytes, bytes, dict[str, Any]]:
        """The decompose map, the merge map and the other entries, as the file holds them."""
        if not self.spelled:
            return self.decompose, self.merge, self.others
        others = self._others_with_version(SPELLED_FORMAT_VERSION) | {UNUSED_MERGE_MAP: self.merge}
        return self.decompose, b"", others

    def _others_with_version(self, version: int) -> dict[str, Any]:
        return self.others | {METADATA_KEY: self.metadata | {"format_version": version}}

    @cached_property
    def fingerprint(self) -> str:
        """A hash of the rules. Their order, the file's form and its description do not count."""
        digest = hashlib.sha256()
        for table in (self.decompose, self.merge):
            digest.update(len(table).to_bytes(8, "little"))
            digest.update(core.sort_table(table))
        return digest.hexdigest()[:16]

    @property
    def metadata(self) -> dict[str, Any]:
        """Our description of the inventory. It is empty for a file that we did not write."""
        metadata = self.others.get(METADATA_KEY)
        return metadata if isinstance(metadata, dict) else {}

    @property
    def name(self) -> str:
        """The stored name. Without one it is `utf8`, `released` or `unnamed`."""
        if self.metadata.get("name"):
            return str(self.metadata["name"])
        if not self.decompose and not self.merge:
            return "utf8"
        if self.fingerprint == RELEASED_FINGERPRINT:
            return "released"
        return "unnamed"

    @property
    def label(self) -> str:
        """The name, marked if the text is spelled, for tables in which both forms may stand."""
        return spelled_label(self.name, self.spelled)

    def without_codes(self) -> "ByteMaps":
        """All that spelled text needs, as an inventory of its own. It records the fingerprint of the whole one."""
        described = {"name": f"{self.name} without codes", PART_OF_KEY: self.fingerprint}
        return replace(ByteMaps.described(self.decompose, b"", **described), spelled=True)

    def extends(self, other: "ByteMaps") -> bool:
        """Whether every code of `other` means the same here."""
        if core.sort_table(self.decompose) != core.sort_table(other.decompose):
            return False
        return set(unpack_rules(self.merge)).issuperset(unpack_rules(other.merge))

    def __repr__(self) -> str:
        return f"ByteMaps({self.label}, {self.fingerprint})"


def spelled_label(name: str, spelled: bool) -> str:
    """Marks a name in a table or figure if it stands for spelled text."""
    return f"{name} (spelled)" if spelled else name


# The JSON format


def write_document(file: IO[bytes], decompose: bytes, merge: bytes, others: dict[str, Any]) -> None:
    """Writes the other entries and then the two rule tables as JSON, with a rule on each line."""
    file.write(b"{\n")
    for key, value in others.items():
        text = _rules_as_json(value) if key == UNUSED_MERGE_MAP else json.dumps(value)
        file.write(f"{json.dumps(key)}: {text},\n".encode())
    file.write(f'"decompose_map": {_rules_as_json(decompose)},\n'.encode())
    file.write(f'"merge_map": {_rules_as_json(merge)}\n}}\n'.encode())


# Training writes the same tables into every checkpoint, and a large one takes a second to format.
@lru_cache(maxsize=len(_TABLE_KEYS))
def _rules_as_json(table: bytes) -> str:
    lines = (f'"{key.hex(" ")}":"{value.hex(" ")}"' for key, value in unpack_rules(table))
    return "{\n" + ",\n".join(lines) + "\n}"


def parse_document(data: bytes | bytearray, name: str) -> tuple[bytes, bytes, dict[str, Any]]:
    """Reads JSON into the decompose table, the merge table and the other top-level entries.

    Among those others, `UNUSED_MERGE_MAP` is a rule table too. `name` is for error messages.
    """
    reader = _Reader(data, name)
    entries: dict[str, Any] = {}
    for _ in reader.members():
        key = reader.string()
        reader.expect(b":")
        if key in entries:
            reader.fail(f"{key} stands twice")
        if key in _TABLE_KEYS:
            entries[key] = reader.rules(key)
        else:
            entries[key] = reader.other_value(key)
    if reader.peek():
        reader.fail("there is more after the end of the JSON")
    for key in MAP_NAMES:
        if key not in entries:
            raise MyT5Error(f"{name}: no {key}; an inventory is a JSON object with {_BOTH_MAPS}")
    return entries.pop("decompose_map"), entries.pop("merge_map"), entries


class _Reader:
    """A position in a JSON document, with a method to read each kind of value from there."""

    def __init__(self, data: bytes | bytearray, name: str) -> None:
        self.data = data
        self.name = name
        self.at = 0
        self.other_bytes_left = MAX_OTHER_BYTES

    def fail(self, problem: str) -> NoReturn:
        """Raises an error that names the file and the current line."""
        line = self.data.count(b"\n", 0, self.at) + 1
        raise MyT5Error(f"{self.name}, line {line}: {problem}")

    def unexpected(self, wanted: str) -> NoReturn:
        """Raises an error that says what stands here in place of `wanted`."""
        found = bytes(self.data[self.at : self.at + 30]).decode(errors="replace")
        if not found:
            self.fail("the JSON is cut off")
        self.fail(f"expected {wanted}, found {found!r}")

    def peek(self) -> bytes:
        """Skips white space, and returns the next byte without taking it."""
        space = _SPACE.match(self.data, self.at)
        assert space
        self.at = space.end()
        return bytes(self.data[self.at : self.at + 1])

    def expect(self, symbol: bytes) -> None:
        """Takes this symbol, which must come next."""
        if self.peek() != symbol:
            self.unexpected(f"'{symbol.decode()}' in JSON")
        self.at += 1

    def members(self) -> Iterator[None]:
        """Steps through an object. The caller reads one member, or more, at each step."""
        self.expect(b"{")
        if self.peek() != b"}":
            yield
            while self.peek() == b",":
                self.at += 1
                yield
        self.expect(b"}")

    def string(self) -> str:
        """Reads a string."""
        if self.peek() != b'"':
            self.unexpected("a JSON string")
        limit = self.at + _MAX_STRING_BYTES
        token = _STRING_TOKEN.match(self.data, self.at, limit)
        if not token:
            if limit >= len(self.data):
                self.fail("the JSON is cut off")
            self.fail(f"a rule is over {MAX_RULE_BYTES} bytes")
        try:
            text = json.loads(token.group().decode())
        except ValueError:
            self.unexpected("a valid JSON string")
        self.at = token.end()
        return text

    def rules(self, map_name: str) -> bytes:
        """Reads an object of rules into a table."""
        table = bytearray()
        count = 0
        for _ in self.members():
            # The core takes plainly written rules quickly. It stops before the last one, or
            # before one that is unusual or wrong, and that one is read here.
            plain, taken, self.at = core.scan_rules(self.data, self.at, MAX_RULES - count)
            count += taken + 1
            if count > MAX_RULES:
                self.fail(f"{map_name} has more than {MAX_RULES:,} rules")
            table += plain
            table += self._one_rule(map_name)
        return bytes(table)

    def _one_rule(self, map_name: str) -> bytes:
        key = self.string()
        self.expect(b":")
        if self.peek() not in (b'"', b""):
            self.fail(f"in {map_name}, the value of the rule {key[:60]!r} is not a string")
        value = self.string()
        where = f"in {map_name}, the rule {key[:60]!r}: {value[:60]!r}"
        rule = (self._hex_bytes(key, "key", where), self._hex_bytes(value, "value", where))
        return pack_rules([rule])

    def _hex_bytes(self, text: str, side: str, where: str) -> bytes:
        if not text:
            self.fail(f"{where} has an empty {side}")
        if not _HEX.fullmatch(text):
            advice = "write each byte as two lower-case hex digits, separated by spaces"
            self.fail(f"{where} has bad hex in its {side}; {advice}")
        if len(text) > 3 * MAX_RULE_BYTES:
            self.fail(f"{where} is over {MAX_RULE_BYTES} bytes")
        return bytes.fromhex(text)

    def other_value(self, key: str) -> object:
        """Reads any JSON value. `json` gets it only once its size and depth are known."""
        self.other_bytes_left -= len(key)
        end = self._end_of_value(key)
        try:
            value = json.loads(self.data[self.at : end].decode())
        except ValueError:
            self.fail(f"the value of {key[:60]!r} is not valid JSON in UTF-8")
        self.other_bytes_left -= end - self.at
        self.at = end
        return value

    def _end_of_value(self, key: str) -> int:
        depth = 0
        limit = self.at + max(self.other_bytes_left, 0)
        for token in _STRUCTURE_TOKEN.finditer(self.data, self.at, limit):
            symbol = token.group()
            if depth == 0 and symbol in (b",", b"}"):
                return token.start()
            if symbol in (b"[", b"{"):
                depth += 1
            elif symbol in (b"]", b"}"):
                depth -= 1
            if depth > MAX_NESTING:
                self.fail(f"{key[:60]!r} is nested more than {MAX_NESTING} levels deep")
        if self.at + self.other_bytes_left >= len(self.data):
            self.fail("the JSON is cut off")
        megabytes = MAX_OTHER_BYTES >> 20
        return self.fail(f"entries other than {_BOTH_MAPS} take more than {megabytes} MiB")
