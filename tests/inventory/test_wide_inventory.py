import json
import pickle
import unicodedata

import pytest
from samples import ALL_SENTENCES, ROOT, SENTENCES

from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.codec.codec import Codec, load_codec
from myt5_hf.codec.layout import group_of_code
from myt5_hf.codec.rules import unpack_rules
from myt5_hf.inventory.build import build_inventory
from myt5_hf.inventory.recipe import InventoryRecipe, LetterRuns, SelectionSettings, Source

ADDITIONS = ROOT / "tokenizer_files/myte-wide-v1.additions.json.xz"
# Model-written: runs of each script's letters, not sentences.
CHEROKEE, THAANA, ADLAM = "ᏣᎳᎩ ᎦᏬᏂᎯᏍᏗ ᎠᏂᏴᏫᏯ", "ދިވެހިބަސް ރާއްޖޭގެ", "𞤀𞤣𞤤𞤢𞤥 𞤆𞤵𞤤𞤢𞤪"
BURMESE, ZAWGYI = "ကျွန်တော် ကျောင်းကို သွားပြီ", "ကၽြန္ေတာ္ ေက်ာင္းကို သြားၿပီ"
CAPITALS = "THE RIVER RUNS THROUGH THE CITY AND INTO THE OCEAN"


@pytest.mark.slow
def test_it_keeps_its_ids_and_every_code_of_the_bundled_inventory():
    wide, bundled = load_codec("myte-wide-v1"), load_codec()
    assert wide.maps.fingerprint == "0a07040cf5e0ce94" and ADDITIONS.stat().st_size <= 3_000_000
    assert wide.maps.extends(bundled.maps) and MyT5Tokenizer().codec is bundled
    assert all(group_of_code(code) is not None for _, code in unpack_rules(wide.maps.merge))
    assert pickle.loads(pickle.dumps(wide)) is wide
    for text in (*ALL_SENTENCES, CHEROKEE, THAANA, ADLAM, CAPITALS):
        assert wide.decode(wide.encode(text)) == wide.decode(bundled.encode(text)) == text
    for text in (CHEROKEE, THAANA, ADLAM, CAPITALS):
        assert len(wide.encode(text)) < 0.85 * len(bundled.encode(text))
    with pytest.raises(MyT5Error, match="give its name, myte-wide-v1"):
        load_codec(ADDITIONS)


@pytest.mark.slow
def test_a_saved_folder_holds_the_whole_of_it(tmp_path):
    tokenizer = MyT5Tokenizer("myte-wide-v1")
    tokenizer.save_pretrained(tmp_path)
    assert MyT5Tokenizer.from_pretrained(tmp_path).fingerprint == tokenizer.fingerprint


@pytest.mark.slow
def test_an_extension_from_word_lists_capitals_and_unicode(maps_file, parallel_folder, tmp_path):
    (tmp_path / "xx.tsv").write_text("kwanzilo\t90\nkwanzila\t40\n")
    sources = [
        Source("frequencies", f"{tmp_path}/{{language}}.tsv", frequency_power=0.5),
        Source("text", f"{parallel_folder}/{{language}}.txt", upper_case=True),
    ]
    settings = {"morfessor": None, "letter_runs": [LetterRuns(["Tale", "Osge"], ["XX"])]}
    recipe = InventoryRecipe("more", sources, ["*"], selection=SelectionSettings("savings", rounds=3), **settings)
    base = load_codec(maps_file)
    codec = Codec(build_inventory(recipe, base.maps, workers=1))
    assert codec.maps.extends(base.maps) and {"xx", "eng_Latn"} <= set(codec.maps.metadata["languages"])
    assert [len(codec.encode(text)) for text in ("ᥐᥑ", "𐓘𐓙", "𐒰𐓙")] == [4, 4, 4]
    for text in (" kwanzilo", SENTENCES["eng_Latn"][0].upper()):
        assert len(codec.encode(text)) < 0.8 * len(base.encode(text))
    assert codec.encode(SENTENCES["tel_Telu"][0]) == base.encode(SENTENCES["tel_Telu"][0])
    for script, cause in (("Hani", "a group has 262,144 codes"), ("Nope", "gives 0 runs")):
        with pytest.raises(MyT5Error, match=cause):
            build_inventory(InventoryRecipe("x", sources, ["*"], letter_runs=[LetterRuns([script], ["XX"])]), base.maps)


@pytest.mark.parametrize(
    ("text", "cause", "advice"),
    [
        (CHEROKEE, "script", "myte-wide-v1"),
        ("ꆈꌠꁱꂷ ꆈꌠꉙ", "script", "inventory extend"),
        (ZAWGYI, "zawgyi", "Zawgyi-my"),
        (unicodedata.normalize("NFD", "아이들이 오늘 학교에 갔습니다"), "decomposed", "NFC"),
        (CAPITALS, "capitals", "myte-wide-v1"),
        (BURMESE, None, "Found no"),
        (" ".join(ALL_SENTENCES), None, "Found no"),
    ],
)
def test_inspect_names_the_cause_of_a_long_file(cli, tmp_path, text, cause, advice):
    (file := tmp_path / "text.txt").write_text(f"{text}\n" * 3, encoding="utf-16")
    result = json.loads(cli("inspect", "--file", file, "--json").out)
    assert [found["cause"] for found in result["causes"]] == ([cause] if cause else [])
    assert result["lengths"]["utf8"]["bytes"] == 3 * len(text.encode())
    assert result["lengths"]["myte-204-v1"]["bytes"] == 3 * len(load_codec().encode(text))
    assert advice in cli("inspect", "--file", file).out


@pytest.mark.slow
def test_ordinary_text_of_any_language_has_no_cause(devtest):
    from myt5_hf.inspection.fit import measure_fit

    found = {language: measure_fit(lines[:60])["causes"] for language, lines in devtest.items()}
    assert {language: causes for language, causes in found.items() if causes} == {}
