"""An inventory: its two rule tables, its description and its fingerprint."""

import gzip
import hashlib
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from myt5_hf.codec.backend import core
from myt5_hf.codec.json_format import MAP_NAMES, MAX_FILE_BYTES, UNUSED_MERGE_MAP, parse_document, write_document
from myt5_hf.codec.tables import unpack_rules
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.outputs import write_file
from myt5_hf.inputs.streams import PathLike, display_name
from myt5_hf.inputs.text import read_utf8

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
