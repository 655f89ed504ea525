"""Rule tables: keys and values by turns in one `bytes`, each led by its length in two bytes, low first.

A table takes a twentieth of the memory of a dict, and the compiled core reads it as it is."""

import unicodedata
from collections.abc import Iterable, Iterator

from myt5_hf.codec.layout import ASCII_CAPITALS, CAPITAL_MARKER

Rule = tuple[bytes, bytes]
MAX_RULE_BYTES = 4096


def pack_rules(rules: Iterable[Rule]) -> bytes:
    table = bytearray()
    for key, value in rules:
        table += len(key).to_bytes(2, "little") + key + len(value).to_bytes(2, "little") + value
    return bytes(table)


def unpack_rules(table: bytes) -> Iterator[Rule]:
    at = 0
    while at < len(table):
        middle = at + 2 + (table[at] | table[at + 1] << 8)
        end = middle + 2 + (table[middle] | table[middle + 1] << 8)
        yield table[at + 2 : middle], table[middle + 2 : end]
        at = end


def _nfc(data: bytes) -> bytes:
    return unicodedata.normalize("NFC", data.decode(errors="surrogateescape")).encode(errors="surrogateescape")


def _only_compatible(key: bytes, value: bytes) -> bool:
    """Whether NFKD made this rule, as from `ﬃ` to `ffi`. Its value is ordinary text, and must come back as that."""
    text = key.decode(errors="surrogateescape")
    if unicodedata.is_normalized("NFKC", text):
        return False
    canonical, compatible = (unicodedata.normalize(form, text).lower() for form in ("NFD", "NFKD"))
    spelled = value.replace(CAPITAL_MARKER, b"").decode(errors="surrogateescape").lower()
    return spelled == compatible != canonical


def invert_decomposition(decompose: bytes) -> tuple[bytes, bytes]:
    """The table that composes, and the bytes that decomposition frees, which text never holds afterwards."""
    keys_of: dict[bytes, list[bytes]] = {}
    freed = bytearray()
    for key, value in unpack_rules(decompose):
        if not _only_compatible(key, value):
            keys_of.setdefault(value, []).append(key)
        if len(key) == 1 and key[0] in ASCII_CAPITALS and key != value:
            freed += key
    composed = ((value, _composed_form(value, keys)) for value, keys in keys_of.items())
    return pack_rules((value, text) for value, text in composed if value != text), bytes(freed)


def _composed_form(value: bytes, keys: list[bytes]) -> bytes:
    """The key that is in NFC, so that NFC text comes back exactly."""
    for key in sorted(keys):
        if _nfc(key) == key:
            return key
    # No key is in NFC. If the value is the same text in another form, as 你 is of U+2F804, ordinary text gave it.
    return _nfc(value) if _nfc(value) == _nfc(keys[0]) else min(keys)
