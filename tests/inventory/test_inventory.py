import json
import random
import sys
import unicodedata

import pytest
import yaml
from hypothesis import given
from hypothesis import strategies as st
from samples import settings_flags, write_json_lines
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as Stock

from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import BUNDLED_NAME, Codec, load_codec
from myt5_hf.codec.layout import group_of_code
from myt5_hf.codec.rules import pack_rules, unpack_rules
from myt5_hf.inventory import morphology
from myt5_hf.inventory.morphology import build_lexicon, loss_reductions, split_words
from myt5_hf.inventory.recipe import InventoryRecipe, LexiconSettings, Source
from myt5_hf.inventory.scripts import MIXED_GROUP, eligible_groups, script_group
from myt5_hf.inventory.selection import assign_by_rank, free_codes
from myt5_hf.inventory.sources import gather_materials
from myt5_hf.inventory.unicode_rules import decompose_table
from myt5_hf.resources import resource_path
from myt5_hf.scoring.parity import measure_parity

LETTERS = {"xx": "bdgklmnprstaeiou", "yy": "бдгклмнпрстаеиоу", "zz": "ᱚᱛᱜᱝᱞᱟᱠᱡᱢᱣᱤᱥᱦᱧᱨᱩ"}


def invented_language(name):
    """Its stems, and sentences of words that are a stem and an ending."""
    rng = random.Random(name)
    stems, endings = (["".join(rng.choices(LETTERS[name], k=size)) for _ in range(n)] for n, size in ((30, 6), (8, 4)))
    return stems, [" ".join(rng.choice(stems) + rng.choice(endings) for _ in range(6)).capitalize() for _ in range(300)]


@pytest.fixture
def build(cli, tmp_path):
    (tmp_path / "text").mkdir()
    for name in LETTERS:
        (tmp_path / f"text/{name}.txt").write_text("\n".join(invented_language(name)[1]), encoding="utf-8")
    sources = [{"kind": "parallel", "path": str(tmp_path / "text")}]
    recipe = {
        "name": "test",
        "languages": ["xx", "yy"],
        "sources": sources,
        "morfessor": {"morphs": 60, "max_epochs": 4},
    }
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(recipe))

    def run(output, *more, action="build", cache="cache", **expected):
        paths = ["--recipe", tmp_path / "recipe.yaml", "--cache", tmp_path / cache, "-o", tmp_path / output]
        printed = cli("inventory", action, *paths, "--workers", 1, "--json", *more, **expected).out
        return printed and json.loads(printed)

    return run


@pytest.mark.parametrize("atoms", ["bytes", "characters"])
@pytest.mark.slow
def test_the_papers_method_finds_the_morphemes(build, tmp_path, atoms):
    summary = build("maps.json", "--set", f"morfessor.atoms={atoms}")
    codec, stock = load_codec(tmp_path / "maps.json"), Stock(str(tmp_path / "maps.json"))
    rules = dict(unpack_rules(codec.maps.merge))
    assert all(group_of_code(code) == script_group(key) and len(key) > 3 for key, code in rules.items())
    assert (summary["languages"], summary["merge_rules"]) == (["xx", "yy"], len(rules))
    stems, sentences = invented_language("xx")
    assert sum(stem.encode() in rules for stem in stems) > 20
    assert stock.encode(sentences[0]) == codec.encode_ids(sentences[:1], (1,))[0]


@pytest.mark.parametrize("method", ["score", "savings"])
@pytest.mark.slow
def test_a_build_is_repeatable_in_parallel_and_resumes(build, tmp_path, monkeypatch, method):
    flags = settings_flags(
        selection__method=method, selection__balancing_rounds=4, selection__rules=200, decompose="capitals"
    )
    build("one.json.gz", *flags)
    build("two.json.gz", *flags, "--workers", 2, cache="other")
    analysed, analyse = [], morphology.analyse
    monkeypatch.setattr(morphology, "analyse", lambda *args: analysed.append(args[2]) or analyse(*args))
    damaged = next((tmp_path / "cache").glob("yy-*.json"))
    damaged.write_text(damaged.read_text().replace('"epochs": ', '"epochs": 1'))
    build("three.json.gz", *flags)
    assert analysed == ["0-yy"]
    assert len({(tmp_path / f"{name}.json.gz").read_bytes() for name in ("one", "two", "three")}) == 1


@pytest.mark.slow
def test_choosing_by_savings_is_shorter_within_its_budget(build, tmp_path):
    build("score.json")
    assert (
        build("savings.json", *settings_flags(selection__method="savings", selection__rules=300))["merge_rules"] <= 300
    )
    lines = invented_language("yy")[1]
    score, savings = (
        len(load_codec(tmp_path / name).encode_packed(lines)[0]) for name in ("score.json", "savings.json")
    )
    assert savings < 0.9 * score


@pytest.mark.parametrize("method", ["score", "savings"])
@pytest.mark.slow
def test_extension_keeps_every_code_and_reports_changes(build, tmp_path, method):
    build("base.json")
    flags = ["--byte-maps", tmp_path / "base.json", *settings_flags(languages="[zz]", selection__method=method)]
    build("more.json", *flags, action="extend", fails="needs a name other than test")
    summary = build("more.json", *flags, "--set", "name=more", action="extend")
    base, more = load_codec(tmp_path / "base.json"), load_codec(tmp_path / "more.json")
    assert more.maps.extends(base.maps)
    assert (summary["languages"], summary["extends"]["fingerprint"]) == (["xx", "yy", "zz"], base.maps.fingerprint)
    assert [(row["language"], row["change_pct"] < -60) for row in summary["changed"]] == [("zz", True)]


@pytest.mark.slow
def test_an_extension_does_not_lengthen_a_language_of_the_same_script(cli, tmp_path):
    (tmp_path / "text").mkdir()
    # A rule for " int" would pay in `new`, and break up the base's "international" in `old`.
    for language, line in (("new", "zz intz zz inty zz intx zz intw"), ("old", "zz international")):
        (tmp_path / f"text/{language}.txt").write_text(f"{line}\n" * 50)
    base = ByteMaps(decompose_table("capitals"), pack_rules([(b"international", b"\x42\x80")]))
    base.write(tmp_path / "base.json")
    sources = [{"kind": "parallel", "path": str(tmp_path / "text")}]
    recipe = {
        "name": "more",
        "languages": ["new"],
        "sources": sources,
        "selection": {"method": "savings", "max_words": 1},
    }
    (tmp_path / "recipe.yaml").write_text(yaml.safe_dump(recipe))
    files = ["--byte-maps", tmp_path / "base.json", "--recipe", tmp_path / "recipe.yaml", "-o", tmp_path / "more.json"]
    changed = json.loads(cli("inventory", "extend", *files, "--json").out)["changed"]
    assert changed[0]["language"] == "new" and all(row["change_pct"] <= 0 for row in changed)


@pytest.mark.parametrize("decompose", ["canonical", "compatibility", "capitals"])
@pytest.mark.slow
def test_ordinary_text_comes_back_under_each_decomposition(decompose):
    codec = Codec(ByteMaps(decompose_table(decompose), b""))
    text = "The office has 12 rivers. TM (주) 각 É ά Dž 1/2 你 カ ガ لا " + "".join(map(chr, range(32, 127)))
    assert codec.decode(codec.encode(text)) == text
    assert codec.decode(codec.encode("ﬃ™②")) == ("ffiTM2" if decompose == "compatibility" else "ﬃ™②")


@pytest.mark.slow
def test_other_settings_give_other_rules_that_still_shorten(build, tmp_path):
    one_language = ["--set", "languages=[yy]"]
    usual = build("usual.json", *one_language)["fingerprint"]
    lines = invented_language("yy")[1]
    for setting in ("morfessor.counts=log", "morfessor.counts=types", "lexicon.fold_case=true"):
        assert build(f"{setting}.json", *one_language, "--set", setting)["fingerprint"] != usual, setting
        codec = load_codec(tmp_path / f"{setting}.json")
        assert [codec.decode(codec.encode(line)) for line in lines] == lines, setting
        assert len(codec.encode_packed(lines)[0]) < len("".join(lines).encode()), setting


@pytest.mark.slow
def test_the_cache_notices_a_changed_local_dataset(build, tmp_path):
    flags = settings_flags(languages="[xx]", sources=f"[{{kind: dataset, path: '{tmp_path}/wiki/{{language}}'}}]")
    for name in ("xx", "yy"):
        write_json_lines(tmp_path / "wiki/xx/train.jsonl", [{"text": line} for line in invented_language(name)[1]])
        build(f"{name}.json", *flags)
    line = invented_language("yy")[1][0]
    assert (
        len(load_codec(tmp_path / "yy.json").encode(line))
        < 0.7 * len(line.encode())
        < len(load_codec(tmp_path / "xx.json").encode(line))
    )


@pytest.mark.slow
def test_bad_recipes(build):
    build("x.json", "--set", "languages=[xx, qq]", fails="no source has anything for qq")
    build(
        "x.json", "--set", "sources=[{kind: parallel, path: p, split: devtest}]", fails="devtest is for reporting only"
    )
    build(
        "x.json",
        "--set",
        "sources=[{kind: text, path: '${UNSET_FOLDER}/a'}]",
        fails="environment variable UNSET_FOLDER",
    )


def test_lexicon_sources(tmp_path):
    write_json_lines(tmp_path / "wiki/pl/train.jsonl", [{"text": "Żaba hotel kot.\nkot 12 kot żaba"}])
    (tmp_path / "pl.tsv").write_text("pies\t3\nkot\t1\n")
    (tmp_path / "pl-en.txt").write_text("żaba frog\nhotel hotel\nryba fish\n", encoding="utf-8")

    def lexicon(*sources, words=10):
        materials = gather_materials(InventoryRecipe("x", list(sources), ["pl"]))["pl"]
        return build_lexicon(materials, LexiconSettings(words))

    wikipedia = Source("dataset", f"{tmp_path}/wiki/{{language}}")
    assert lexicon(wikipedia) == {"kot": 3, "Żaba": 1, "żaba": 1, "hotel": 1}
    assert lexicon(wikipedia, words=1) == {"kot": 3}
    assert lexicon(wikipedia, Source("muse", f"{tmp_path}/{{language}}-en.txt")) == {"Żaba": 1, "żaba": 1, "ryba": 1}
    assert lexicon(Source("frequencies", f"{tmp_path}/{{language}}.tsv")) == {"pies": 750_000, "kot": 250_000}


def test_scripts_without_spaces_are_cut_between_graphemes():
    assert list(split_words("น้ำดี 我们今天 བོད་ཡིག longword", 2)) == ["น้ำดี", "我们", "今天", "བོད་", "ཡིག", "longword"]


def test_a_morph_that_others_spell_cheaply_scores_less():
    scores = loss_reductions({"walk": 50, "ing": 90, "walking": 50, "jumping": 50}, 1.0)
    assert scores["jumping"] > scores["walking"] > 0


@pytest.mark.slow
def test_groups_ranks_and_overflow():
    groups = [script_group(text.encode()) for text in ("aAb", "e\u0301", "жз", "אב", "कि", "กา", "한", "ᱚᱛ", "aж")]
    assert groups == [0, 1, 2, 3, 4, 5, 6, 7, 1]
    ranked = [str(number).encode() for number in range(5000)]
    codes = [code.hex() for _, code in assign_by_rank(ranked, free_codes([b"\x43\x80"]))]
    assert [codes[rank] for rank in (0, 62, 63, 4158, 4159)] == ["4381", "43bf", "4b8080", "4bbfbf", "53808080"]
    with pytest.raises(MyT5Error, match="Common overflows: 5,000 morphemes for 192"):
        assign_by_rank(ranked, {block: codes[:64] for block, codes in free_codes().items()})


@pytest.mark.slow
def test_decomposition():
    canonical, capitals = (dict(unpack_rules(decompose_table(kind))) for kind in ("canonical", "capitals"))
    assert (canonical["É".encode()].decode(), canonical["각".encode()].decode()) == (
        "eA\u0301",
        unicodedata.normalize("NFD", "각"),
    )
    assert capitals["É".encode()].decode() == "éA"
    assert len(set(capitals.values())) == len(capitals)


class TestBundled:
    def test_its_ids_never_change(self):
        maps = load_codec().maps
        assert (maps.name, maps.fingerprint, len(maps.metadata["languages"])) == (BUNDLED_NAME, "e6a47e14ac4b751b", 204)

    @pytest.mark.slow
    def test_size_and_layout(self):
        rules = list(unpack_rules(load_codec().maps.merge))
        assert len(rules) + len(list(unpack_rules(load_codec().maps.decompose))) <= 600_000
        assert resource_path("tokenizer_files/byte_maps.json.gz").stat().st_size <= 12e6
        for key, code in rules[::20]:
            own, may_be_mixed = eligible_groups(key)
            assert len(code) < len(key)
            assert group_of_code(code) in (own, MIXED_GROUP if may_be_mixed else own)

    @given(st.text())
    def test_any_string_comes_back(self, text):
        assert load_codec().decode(load_codec().encode(text)) == text

    @pytest.mark.slow
    def test_stock_gives_the_same_ids_and_decodes_exactly(self, tmp_path):
        ours = MyT5Tokenizer()
        everything = "".join(chr(point) for point in range(sys.maxunicode + 1) if not 0xD800 <= point < 0xE000)
        assert ours.codec.decode(ours.codec.encode(everything)) == everything
        ours.save_pretrained(tmp_path)
        stock = Stock.from_pretrained(tmp_path)
        text = "The International River; Kenya. " + everything[:0x3000] + everything[0xF000:0x11000]
        assert stock.encode(text) == ours.encode(text)
        assert stock.decode(ours.encode(text), skip_special_tokens=True) == text

    @pytest.mark.slow
    def test_lengths_on_devtest(self, devtest, released_file):
        ours, released = (measure_parity(devtest, load_codec(maps), "eng_Latn") for maps in (None, released_file))
        summary = ours["summary"]["myte"]
        assert ours["groups"]["Seen"]["myte"]["length"] <= 108
        assert (summary["worst_length"] <= 122, summary["worst_parity"] <= 1.3, summary["gini"] <= 0.035) == (True,) * 3
        assert summary["no_shorter_than_utf8"] == 0
        assert all(
            row["myte"]["length"] <= released["languages"][name]["myte"]["length"]
            for name, row in ours["languages"].items()
        )
