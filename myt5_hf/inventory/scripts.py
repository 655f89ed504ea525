"""The paper's eight script groups, and the group to which a morpheme belongs."""

from functools import cache

from fontTools import unicodedata

from myt5_hf.codec.layout import CAPITAL_MARKER

MIXED_GROUP = 1
OTHER_GROUP = 7
NEUTRAL_SCRIPTS = frozenset({"Zyyy", "Zinh", "Zzzz"})  # Common, Inherited, Unknown
# ISO 15924 codes, in the order of `layout.GROUP_NAMES`. Any other script is in the last group.
_SCRIPTS_OF_GROUP = (
    "Latn",
    " ".join(NEUTRAL_SCRIPTS),
    "Grek Cyrl Armn Geor",
    "Hebr Arab Syrc Thaa Tfng",
    "Deva Guru Gujr Orya Beng Sinh Tibt",
    "Telu Knda Taml Mlym Thai Laoo Mymr Tale Talu Lana Tavt Tglg Khmr",
    "Hang Hani Yiii Kana Hira Bopo",
)
_GROUP_OF_SCRIPT = {code: group for group, codes in enumerate(_SCRIPTS_OF_GROUP) for code in codes.split()}

script_of = cache(unicodedata.script)
"""The ISO 15924 code of a character's script."""


def scripts_in(morpheme: bytes) -> set[str]:
    """The scripts of a decomposed morpheme's characters."""
    text = morpheme.replace(CAPITAL_MARKER, b"").decode(errors="replace")
    return set(map(script_of, text))


def script_group(morpheme: bytes) -> int:
    """A morpheme's group by the paper's rule: two scripts make it mixed, even if one is neutral."""
    scripts = scripts_in(morpheme)
    if len(scripts) != 1:
        return MIXED_GROUP
    return _GROUP_OF_SCRIPT.get(scripts.pop(), OTHER_GROUP)


def eligible_groups(morpheme: bytes) -> tuple[int, bool]:
    """The group of a morpheme's letters, and whether it may also take a code of the mixed group."""
    scripts = scripts_in(morpheme)
    groups = {_GROUP_OF_SCRIPT.get(script, OTHER_GROUP) for script in scripts - NEUTRAL_SCRIPTS}
    if len(groups) != 1:
        return MIXED_GROUP, True
    return groups.pop(), len(scripts) > 1


def is_mostly_latin(text: str) -> bool:
    """Whether more than half of a text's letters are Latin."""
    scripts = [script for script in map(script_of, text) if script not in NEUTRAL_SCRIPTS]
    return 2 * scripts.count("Latn") > len(scripts)
