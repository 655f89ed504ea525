"""The paper's eight script groups."""

from functools import cache

from fontTools import unicodedata

from myt5_hf.codec.layout import CAPITAL_MARKER

MIXED_GROUP, OTHER_GROUP = 1, 7
NEUTRAL_SCRIPTS = frozenset({"Zyyy", "Zinh", "Zzzz"})  # Common, Inherited, Unknown
_SCRIPTS_OF_GROUP = (
    "Latn",
    " ".join(NEUTRAL_SCRIPTS),
    "Grek Cyrl Armn Geor",
    "Hebr Arab Syrc Thaa Tfng",
    "Deva Guru Gujr Orya Beng Sinh Tibt",
    "Telu Knda Taml Mlym Thai Laoo Mymr Tale Talu Lana Tavt Tglg Khmr",
    "Hang Hani Yiii Kana Hira Bopo",
)
_GROUP_OF_SCRIPT = {script: group for group, scripts in enumerate(_SCRIPTS_OF_GROUP) for script in scripts.split()}

script_of = cache(unicodedata.script)


def scripts_in(morpheme: bytes) -> set[str]:
    return set(map(script_of, morpheme.replace(CAPITAL_MARKER, b"").decode(errors="replace")))


def script_group(morpheme: bytes) -> int:
    """The paper's rule: a morpheme with more than one script is mixed, even if one is Common or Inherited."""
    scripts = scripts_in(morpheme)
    return _GROUP_OF_SCRIPT.get(scripts.pop(), OTHER_GROUP) if len(scripts) == 1 else MIXED_GROUP


def eligible_groups(morpheme: bytes) -> tuple[int, bool]:
    """The group of a morpheme's letters, and whether it may also take a code of the mixed group."""
    scripts = scripts_in(morpheme)
    groups = {_GROUP_OF_SCRIPT.get(script, OTHER_GROUP) for script in scripts - NEUTRAL_SCRIPTS}
    return (groups.pop(), len(scripts) > 1) if len(groups) == 1 else (MIXED_GROUP, True)


def is_mostly_latin(text: str) -> bool:
    scripts = [script for script in map(script_of, text) if script not in NEUTRAL_SCRIPTS]
    return 2 * scripts.count("Latn") > len(scripts)
