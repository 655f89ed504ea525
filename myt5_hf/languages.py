"""Tells which language a file's, folder's or column's name stands for, and which group of the paper it is in.

A language is written as a code of ISO 639 (`yo`, `yor`), with a script or region (`yor_Latn`, `pt-BR`), or by
its English name. A pair is written as `en2yo`, `en-yo` or `en_yo`.
"""

import re
from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal, NamedTuple

# The characters of scripts that put no spaces between words, for a character class of the `regex` module.
UNSPACED_SCRIPTS = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Yi}\p{Line_Break=SA}"

# Codes of ISO 639 that, in a name, nearly always mean something else. With a script they are languages.
_OTHER_MEANINGS = frozenset(
    """
    all any are aug bad bak big bin bio bpe csv dat dev doc end err few foo bar baz gen hyp idx inp key
    lab len log low map max mid mix mod neg ner new nlp num off old one opt org ori out pos png pre raw
    ref res row run seg set src sub sum sys tag tar ten tgt tmp tok top trg two txt url val var web xml
    zip the and for not use und mul mis zxx
    """.split()
)
# Those that name a side of an example are no languages even then.
_SIDES = ("src", "tgt", "trg", "inp", "out", "ref", "hyp", "raw", "txt")
_NOT_IN_ISO = {"greek": "ell", "farsi": "fas", "mandarin": "cmn", "cantonese": "yue", "punjabi": "pan", "iw": "heb"}
# ISO 15924 has these, but Unicode has no such scripts.
_COMPOSITE_SCRIPTS = ("Hans", "Hant", "Jpan")
# Usual names of a language in a region, whose region is also the code of a language.
_REGIONAL_NAMES = frozenset(
    "pt_br pt-br zh_tw zh-tw en_ca en_ie en_ng en_sg en_za de-ch fr-ch it-ch fr-be nl-be sv-se ko-kr".split()
)
# XTREME-UP's mark of code-switched data, as in `bn_cs`.
_CODE_SWITCHED = "cs"
_LONGEST_CODE = 3

_TAG = re.compile(r"(?P<code>[A-Za-z]{2,3})(?:[_-](?P<script>[A-Za-z]{4}))?(?:[_-](?:[A-Za-z]{2}|\d{3}))?")
_TWO_CODES = re.compile(r"([a-z]{2,3})([_-])([a-z]{2})")
_PAIR = re.compile(
    r"""
    ([a-z]{2,3} (?:_[A-Z][a-z]{3})?)
    (?:2|-|_|[_-]to[_-])
    ([a-z]{2,3} (?:_[A-Za-z]{2}|_[A-Z][a-z]{3})?)
    """,
    re.VERBOSE,
)
# `en2xx` is a pair even if ISO 639 lacks one of its languages.
_PAIR_WITH_2 = re.compile(r"[A-Za-z][A-Za-z_-]+2([A-Za-z][A-Za-z_-]+)")
# en_pud-ud
_TREEBANK = re.compile(r"([a-z]{2,3})_[a-z0-9]+-ud")
# nld_news_2020_10K-words
_LEIPZIG_CORPUS = re.compile(r"([a-z]{3})(?:-[a-z]+)?_[a-z-]+_\d{4}(?:-\d{4})?(?:_\d+[KM](?:-\w+)?|-[a-z_]+)")


class _Codes(NamedTuple):
    by_name: dict[str, str]
    """The ISO 639-3 code for each code and lower-case English name."""
    common: frozenset[str]
    """The keys of `by_name` that belong to the few hundred languages of ISO 639-2."""


@cache
def _codes() -> _Codes:
    from iso639 import iter_langs

    by_name = dict(_NOT_IN_ISO)
    common = set(_NOT_IN_ISO)
    for language in iter_langs():
        code = language.pt3 or language.pt2t
        if not code:
            continue
        names = {language.pt1, language.pt2b, language.pt2t, language.pt3} - {""}
        # Only common languages are known by name: many of the other 7,000 are called Label, Male or Even.
        if language.pt2t:
            names.add(language.name.partition(" (")[0].lower())
            common |= names
        by_name |= dict.fromkeys(names, code)
    return _Codes(by_name, frozenset(common))


# Names of languages


def iso_code(name: str, common_only: bool = False) -> str | None:
    """Returns the ISO 639-3 code of `yo`, `yor`, `yor_Latn`, `pt-BR` or `Yoruba`, and None for any other name.

    With `common_only`, a language outside ISO 639-2 counts only if its script is given.
    """
    codes = _codes()
    key = name.strip().lower().replace("_", " ")
    if key.replace("-", " ") in codes.by_name:  # old-english
        key = key.replace("-", " ")
    script = None
    if key not in codes.by_name:
        tag = _TAG.fullmatch(name)
        if not tag or _is_pair_of_codes(name):
            return None
        key = tag["code"].lower()
        script = tag["script"]

    if script and not _is_script(script):
        return None
    # `run_Latn` is Rundi, but `old_thai` and `src_Latn` are only words.
    is_written_as_tag = script is not None and script.istitle() and key not in _SIDES
    if has_other_meaning(key) and not is_written_as_tag:
        return None
    if common_only and not script and key not in codes.common:
        return None
    return codes.by_name.get(key)


def has_other_meaning(code: str) -> bool:
    """Tells whether a code by itself is taken for a word, as `run` and `raw` are."""
    return code.lower() in _OTHER_MEANINGS


def _is_script(name: str) -> bool:
    from fontTools.unicodedata import script_name

    return name.title() in _COMPOSITE_SCRIPTS or bool(script_name(name.title(), None))


def _is_pair_of_codes(name: str) -> bool:
    """`en-de` and `en_yo` are pairs. Without English, `_` comes before a region, as in `sv_se`."""
    found = _TWO_CODES.fullmatch(name)
    if not found or name in _REGIONAL_NAMES:
        return False
    first, separator, second = found.groups()
    return second in _codes().by_name and (separator == "-" or "en" in (first, second) or first == "eng")


def may_be_a_pair(name: str) -> bool:
    """Tells whether a name that is read as a language and its region, such as `de_fr`, could be two languages."""
    found = _TWO_CODES.fullmatch(name)
    if not found or name in _REGIONAL_NAMES or not iso_code(name):
        return False
    first, _, second = found.groups()
    return second not in (first, _CODE_SWITCHED) and iso_code(second) is not None


def language_pair(name: str) -> tuple[str, str] | None:
    """Returns the source and target of `en2de` or `en-yor`. At least one must be a common language."""
    found = _PAIR.fullmatch(name)
    if not found:
        return None
    sides = (found[1], found[2])
    if all(map(iso_code, sides)) and any(iso_code(side, common_only=True) for side in sides):
        return sides
    return None


def target_code(language: str) -> str:
    """Returns the language that is translated into: `de` for `de`, `en2de` or `en-de`."""
    pair = language_pair(language)
    if pair and not iso_code(language):
        return pair[1]
    if with_2 := _PAIR_WITH_2.fullmatch(language):
        return with_2[1]
    return language


def languages_among_words(name: str) -> list[str]:
    """Lists the languages in a name such as `old-english-high`, if it has the English name of any.

    The `to` of `english_to_luganda` counts too, as it shows that there is a second language.
    """
    words = list(re.finditer("[^_ -]+", name))
    found = []
    while words:
        # The longest run of words wins, so that Old English is not English.
        runs = [name[words[0].start() : word.end()] for word in words]
        lengths = [count for count, run in enumerate(runs, 1) if _is_language_word(run)]
        if lengths:
            found.append(runs[max(lengths) - 1])
        del words[: max(lengths, default=1)]

    english_names = [word for word in found if len(word) > _LONGEST_CODE]
    if not english_names:
        return []
    # `german_deu` names one language.
    codes = [word for word in found if len(word) <= _LONGEST_CODE and not same_language(word, english_names[0])]
    return english_names + codes


def _is_language_word(word: str) -> bool:
    """An English name, the three-letter code of a common language, or `to`."""
    key = re.sub("[_-]", " ", word.lower())
    is_long_enough = len(word) >= _LONGEST_CODE
    return key == "to" or (is_long_enough and key in _codes().common and not has_other_meaning(key))


def language_in(
    name: str,
    common_only: bool = False,
    among_words: Callable[[str], list[str]] = languages_among_words,
) -> str | None:
    """Returns the part of a name that is a language, or a pair of them. Of several, the last wins.

    A code counts only between dots: `my_data` is not Burmese, and `no-dups` not Norwegian. An English name
    counts among other words too, unless `among_words` finds a second language there.
    """
    for part in reversed(name.split(".")):
        treebank = _TREEBANK.fullmatch(part)
        if treebank and iso_code(treebank[1]):
            return treebank[1]
        if code := leipzig_language(part):
            return code
        if iso_code(part, common_only) or language_pair(part):
            return part
        if found := among_words(part):
            return found[0] if len(found) == 1 else None
    return None


def is_among_other_words(language: str, names: Iterable[str]) -> bool:
    """Tells whether `language_in` found this English name only inside a longer part of these names."""
    parts = [part for name in names for part in name.split(".")]
    return len(language) > _LONGEST_CODE and language not in parts


def leipzig_language(name: str) -> str | None:
    """Returns the code that begins the name of one of the Leipzig corpora."""
    found = _LEIPZIG_CORPUS.fullmatch(name)
    if not found:
        return None
    code = found[1]
    # The size, as in `10K`, is so typical that it outweighs another meaning of the code.
    has_size = re.search(r"_\d+[KM]", name) is not None
    if iso_code(code, common_only=True) or (has_size and code in _codes().by_name):
        return code
    return None


def same_language(one: str, other: str) -> bool:
    """Tells whether two names mean one language. `yo` is `yor` and `Yoruba`, but `zho_Hans` is not `zho_Hant`."""
    if one.lower() == other.lower():
        return True
    variants = {_script_and_region(one), _script_and_region(other)} - {""}
    code = iso_code(one)
    return len(variants) < 2 and code is not None and code == iso_code(other)


def _script_and_region(name: str) -> str:
    return name.lower().replace("-", "_").partition("_")[2]


# The paper's groups

ENGLISH = "eng_Latn"
ENGLISH_NAMES = (ENGLISH, "en", "eng", "english", "English", "ENGLISH", "EN", "ENG")
# XTREME-UP's high-resource languages; it counts all others as under-represented. Arabic, Chinese and
# Persian each have a second code, for their standard form.
_HIGH_RESOURCE_CODES = frozenset(
    """
    ara arb cat ces cmn deu eng fas fin fra hin hrv hun ita jpn kor nld pes pol por rus spa srp swe tur
    vie zho
    """.split()
)
# The rows of the paper's per-language table. Its Frisian row was measured on Faroese.
PAPER_LANGUAGES = frozenset(
    """
    afr_Latn als_Latn amh_Ethi arb_Arab azj_Latn bel_Cyrl ben_Beng bul_Cyrl cat_Latn ceb_Latn ces_Latn cym_Latn
    dan_Latn deu_Latn ell_Grek eng_Latn epo_Latn est_Latn eus_Latn fao_Latn fin_Latn fra_Latn gla_Latn gle_Latn
    glg_Latn guj_Gujr hat_Latn hau_Latn heb_Hebr hin_Deva hun_Latn hye_Armn ibo_Latn ind_Latn isl_Latn ita_Latn
    jav_Latn jpn_Jpan kan_Knda kat_Geor kaz_Cyrl khk_Cyrl khm_Khmr kir_Cyrl kmr_Latn kor_Hang lao_Laoo lit_Latn
    ltz_Latn lvs_Latn mal_Mlym mar_Deva mkd_Cyrl mlt_Latn mri_Latn mya_Mymr nld_Latn nob_Latn npi_Deva nya_Latn
    pan_Guru pbt_Arab pes_Arab plt_Latn pol_Latn por_Latn ron_Latn rus_Cyrl sin_Sinh slk_Latn slv_Latn smo_Latn
    sna_Latn snd_Arab som_Latn sot_Latn spa_Latn srp_Cyrl sun_Latn swe_Latn swh_Latn tam_Taml tel_Telu tgk_Cyrl
    tha_Thai tur_Latn ukr_Cyrl urd_Arab uzn_Latn vie_Latn xho_Latn ydd_Hebr yor_Latn zho_Hans zsm_Latn zul_Latn
    """.split()
)
UNSEEN_LANGUAGES = frozenset({"san_Deva", "aeb_Arab", "war_Latn", "ast_Latn", "epo_Latn"})
UNSEEN_SCRIPT = frozenset({"sat_Olck"})


def find_english(languages: Iterable[str]) -> str | None:
    """Returns the first of these names that is English."""
    return next((name for name in languages if name in ENGLISH_NAMES), None)


def resource_level(language: str) -> Literal["high", "low"] | None:
    """Returns a language's level by XTREME-UP's list, or None if the name is no language. A pair has its target's."""
    name = target_code(language_in(language) or language)
    # XTREME-UP has `de_localized`.
    code = iso_code(name) or iso_code(name.partition("_")[0])
    if code is None:
        return None
    return "high" if code in _HIGH_RESOURCE_CODES else "low"


def is_high_resource(language: str) -> bool:
    """Tells whether XTREME-UP lists this language as high-resource, however its name is written."""
    return resource_level(language) == "high"


def is_latin(language: str) -> bool:
    """Tells whether a FLORES name has the Latin script."""
    return language.endswith("_Latn")


def paper_groups(languages: Iterable[str]) -> dict[str, list[str]]:
    """Returns the rows of the paper's grouped table, as far as `languages` fills them. Seen means by the paper."""
    names = list(languages)
    english = find_english(names)
    seen = [name for name in names if name in PAPER_LANGUAGES]
    groups = {"English": [name for name in names if name == english]}
    for script, latin in (("Latin", True), ("Non-Latin", False)):
        for level in ("high", "low"):
            members = [name for name in seen if is_latin(name) == latin and resource_level(name) == level]
            groups[f"{script}, {level} resource"] = members
    groups["Seen"] = seen
    groups["Unseen language"] = [name for name in names if name in UNSEEN_LANGUAGES]
    groups["Unseen script"] = [name for name in names if name in UNSEEN_SCRIPT]
    groups["Unseen"] = groups["Unseen language"] + groups["Unseen script"]
    groups["All"] = names
    return {group: members for group, members in groups.items() if members}
