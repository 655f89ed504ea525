"""Describes an inventory, and how an extension changes the ids of other languages."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import CODE_LENGTHS, GROUP_NAMES, capacity, group_of_code
from myt5_hf.codec.rules import unpack_rules


def summarise(maps: ByteMaps) -> dict[str, Any]:
    """An inventory's description, and its rules and free codes by script group and length."""
    counts = Counter((group_of_code(code), len(code)) for _, code in unpack_rules(maps.merge))
    groups = []
    for group, name in enumerate(GROUP_NAMES):
        row: dict[str, object] = {"group": name}
        for length in CODE_LENGTHS:
            row[f"rules_{length}_bytes"] = counts[group, length]
        for length in CODE_LENGTHS:
            row[f"free_{length}_bytes"] = capacity(length) - counts[group, length]
        groups.append(row)
    return {
        "name": maps.name,
        "fingerprint": maps.fingerprint,
        "spelled": maps.spelled,
        "extends": maps.metadata.get("extends"),
        "languages": maps.metadata.get("languages", []),
        "decompose_rules": sum(1 for _ in unpack_rules(maps.decompose)),
        "merge_rules": counts.total(),
        "rules_outside_layout": sum(count for (group, _), count in counts.items() if group is None),
        "groups": groups,
    }


def changed_languages(
    before: Codec,
    after: Codec,
    sentences: Mapping[str, Sequence[str]],
) -> list[dict[str, Any]]:
    """A row for each language in which any sentence gets other ids."""
    rows = []
    for language, lines in sentences.items():
        old = [before.encode(line) for line in lines]
        new = [after.encode(line) for line in lines]
        changed = sum(one != other for one, other in zip(old, new, strict=True))
        if not changed:
            continue
        old_bytes = sum(map(len, old))
        new_bytes = sum(map(len, new))
        row = {
            "language": language,
            "sentences_changed_pct": 100 * changed / len(lines),
            "length_before": old_bytes / len(lines),
            "length_after": new_bytes / len(lines),
            "change_pct": 100 * (new_bytes / old_bytes - 1),
        }
        rows.append(row)
    return rows
