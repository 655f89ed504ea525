"""Tells whether a file's, folder's or column's name is that of a language."""

import re
from collections.abc import Iterable
from functools import cache

# Codes of ISO 639 that, in a name, nearly always mean something else.
_OTHER_MEANINGS = frozenset(
    """
    all any are aug bad bak big bin bio bpe csv dat dev doc end err few foo bar baz gen hyp idx inp key
    lab len log low map max mid mix mod neg ner new nlp num off old one opt org ori out pos png pre raw ref res row
    run seg set src sub sum sys tag tar ten tgt tmp tok top trg two txt url val var web xml zip the and for not use und
    mul mis zxx
    """.split()
)
# The characters of scripts that put no spaces between words, for a character class of the `regex` module.
UNSPACED_SCRIPTS = r"\p{Han}\p{Hiragana}\p{Katakana}\p{Yi}\p{Line_Break=SA}"
_NOT_IN_ISO = {"greek": "ell", "farsi": "fas", "mandarin": "cmn", "cantonese": "yue", "punjabi": "pan", "iw": "heb"}
_WITH_SCRIPT_OR_REGION = re.compile(r"([A-Za-z]{2,3})(?:[_-][A-Za-z]{4})?(?:[_-](?:[A-Za-z]{2}|\d{3}))?")
_SCRIPT = re.compile(r"[_-]([A-Za-z]{4})(?![A-Za-z])")
_PAIR = re.compile(r"([a-z]{2,3}(?:_[A-Z][a-z]{3})?)(?:2|-|_|[_-]to[_-])([a-z]{2,3}(?:_[A-Za-z]{2}|_[A-Z][a-z]{3})?)")
_TREEBANK = re.compile(r"([a-z]{2,3})_[a-z0-9]+-ud")


@cache
def _codes() -> tuple[dict[str, str], frozenset[str]]:
    """ISO 639-3 by code or English name, and the keys that belong to the few hundred languages of ISO 639-2.

    Only those languages are known by name: many of the other seven thousand are called Label, Male or Even.
    """
    from iso639 import iter_langs

    codes, common = dict(_NOT_IN_ISO), set(_NOT_IN_ISO)
    for language in iter_langs():
        if language.pt3 or language.pt2t:
            keys = {language.pt1, language.pt2b, language.pt2t, language.pt3} - {""}
            if language.pt2t:
                keys.add(language.name.partition(" (")[0].lower())
                common |= keys
            codes |= dict.fromkeys(keys - _OTHER_MEANINGS, language.pt3 or language.pt2t)
    return codes, frozenset(common)


def iso_code(name: str, common_only: bool = False) -> str | None:
    """Of `yo`, `yor`, `yor_Latn`, `pt-BR` or `Yoruba`."""
    from fontTools.unicodedata import script_name

    codes, common = _codes()
    key = name.strip().lower().replace("_", " ")
    is_pair = re.fullmatch("[a-z]{2,3}-[a-z]{2}", name) and name[-2:] in codes  # `en-de`, unlike `pt-BR` and `pt_br`
    if key not in codes and not is_pair and (tagged := _WITH_SCRIPT_OR_REGION.fullmatch(name)):
        script = _SCRIPT.search(name)
        if script and not script_name(script[1].title(), None) and script[1].title() not in ("Hans", "Hant", "Jpan"):
            return None
        key, common_only = tagged[1].lower(), common_only and not script
    return codes.get(key) if key in common or not common_only else None


def language_pair(name: str) -> tuple[str, str] | None:
    """Of `en2de` or `en-yor`."""
    found = _PAIR.fullmatch(name)
    sides = (found[1], found[2]) if found else ()
    return (
        (sides[0], sides[1]) if sides and all(map(iso_code, sides)) and any(iso_code(s, True) for s in sides) else None
    )


def language_in(name: str, common_only: bool = False) -> str | None:
    """The part of a name that is a language, or a pair of them. Of several, the last wins.

    A code counts only between dots: `my_data` is not Burmese, and `no-dups` not Norwegian.
    """
    for part in reversed(name.split(".")):
        if (treebank := _TREEBANK.fullmatch(part)) and iso_code(treebank[1]):
            return treebank[1]
        if iso_code(part, common_only) or language_pair(part):
            return part
        if words := [word for word in re.split("[_ -]", part) if len(word) > 3 and iso_code(word)]:
            return words[0] if len(words) == 1 else None
    return None


def same_language(one: str, other: str) -> bool:
    """`yo` is `yor` and `Yoruba`, but `zho_Hans` is not `zho_Hant`."""
    if one.lower() == other.lower():
        return True
    variants = {re.sub("^[^_-]*", "", name).lower().replace("-", "_") for name in (one, other)} - {""}
    return len(variants) < 2 and iso_code(one) is not None and iso_code(one) == iso_code(other)


ENGLISH = "eng_Latn"
ENGLISH_NAMES = (ENGLISH, "en", "eng", "english", "English", "ENGLISH", "EN", "ENG")
# XTREME-UP's high-resource languages; it counts all others as under-represented.
_HIGH_RESOURCE_CODES = frozenset(
    """
    ar ca cmn cs de en es fa fi fr hi hr hu it ja ko nl pl pt ru sr sv tr vi zh arb cat ces deu eng spa pes fin fra
    hin hrv hun ita jpn kor nld pol por rus srp swe tur vie zho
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
    return next((name for name in languages if name in ENGLISH_NAMES), None)


def is_high_resource(language: str) -> bool:
    """Takes FLORES names, and XTREME-UP's such as `pt_br` and `en2de`."""
    return language.rpartition("2")[2].split("_")[0] in _HIGH_RESOURCE_CODES


def is_latin(language: str) -> bool:
    return language.endswith("_Latn")


def paper_groups(languages: Iterable[str]) -> dict[str, list[str]]:
    """The rows of the paper's grouped table, as far as `languages` fills them. Seen means seen by the paper."""
    names = list(languages)
    seen = [name for name in names if name in PAPER_LANGUAGES]
    groups = {"English": [name for name in names if name == find_english(names)]}
    for script, latin in (("Latin", True), ("Non-Latin", False)):
        for resource, high in (("high", True), ("low", False)):
            members = [name for name in seen if is_latin(name) == latin and is_high_resource(name) == high]
            groups[f"{script}, {resource} resource"] = members
    groups["Seen"] = seen
    groups["Unseen language"] = [name for name in names if name in UNSEEN_LANGUAGES]
    groups["Unseen script"] = [name for name in names if name in UNSEEN_SCRIPT]
    groups["Unseen"] = groups["Unseen language"] + groups["Unseen script"]
    groups["All"] = names
    return {group: members for group, members in groups.items() if members}
