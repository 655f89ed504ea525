"""Rule tables, which are how rules are held in memory, and the inverse of a decompose map.

A table is one `bytes` object: key, value, key, value, each led by its length in two bytes, low
byte first. It takes a twentieth of the memory of a dict, and the compiled core reads it as it is.
"""

import unicodedata
from collections.abc import Iterable, Iterator

from myt5_hf.codec.layout import ASCII_CAPITALS, CAPITAL_MARKER

Rule = tuple[bytes, bytes]
"""A key, and the value that replaces it."""
MAX_RULE_BYTES = 4096


def pack_rules(rules: Iterable[Rule]) -> bytes:
    """Makes a table of these rules."""
    table = bytearray()
    for key, value in rules:
        table += len(key).to_bytes(2, "little") + key + len(value).to_bytes(2, "little") + value
    return bytes(table)


def unpack_rules(table: bytes) -> Iterator[Rule]:
    """Yields the rules of a table, in their order."""
    start = 0
    while start < len(table):
        # Shifts, as `int.from_bytes` is too slow for a million rules.
        key_end = start + 2 + (table[start] | table[start + 1] << 8)
        value_end = key_end + 2 + (table[key_end] | table[key_end + 1] << 8)
        yield table[start + 2 : key_end], table[key_end + 2 : value_end]
        start = value_end


def invert_decomposition(decompose: bytes) -> tuple[bytes, bytes]:
    """Returns the table that undoes a decompose map, and the bytes that the map frees.

    A freed byte is an ASCII capital that decomposed text never holds as a letter.
    """
    keys_of_value: dict[bytes, list[bytes]] = {}
    freed = bytearray()
    for key, value in unpack_rules(decompose):
        if not _is_compatibility_rule(key, value):
            keys_of_value.setdefault(value, []).append(key)
        if len(key) == 1 and key[0] in ASCII_CAPITALS and key != value:
            freed += key

    compose = []
    for value, keys in keys_of_value.items():
        composed = _composed_form(value, keys)
        if composed != value:
            compose.append((value, composed))
    return pack_rules(compose), bytes(freed)


def _is_compatibility_rule(key: bytes, value: bytes) -> bool:
    """Whether only NFKD makes this rule, as from `ﬃ` to `ffi`.

    Such a rule is not undone: its value is ordinary text, and must come back as that.
    """
    text = key.decode(errors="surrogateescape")
    if unicodedata.is_normalized("NFKC", text):
        return False
    canonical = unicodedata.normalize("NFD", text).lower()
    compatible = unicodedata.normalize("NFKD", text).lower()
    written = value.replace(CAPITAL_MARKER, b"").decode(errors="surrogateescape").lower()
    return written == compatible and compatible != canonical


def _composed_form(value: bytes, keys: list[bytes]) -> bytes:
    """Of the keys that share a value, picks the one in NFC, so that NFC text comes back exactly."""
    for key in sorted(keys):
        if _nfc(key) == key:
            return key
    # No key is in NFC. If the value is the same text in another form, as 你 is of U+2F804, it
    # most likely came from ordinary text.
    if _nfc(value) == _nfc(keys[0]):
        return _nfc(value)
    return min(keys)


def _nfc(data: bytes) -> bytes:
    text = data.decode(errors="surrogateescape")
    return unicodedata.normalize("NFC", text).encode(errors="surrogateescape")
