import gzip
import json
import random
import unicodedata

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import ALL_SENTENCES, python, sample_maps, texts

from myt5_hf import MyT5Error
from myt5_hf.codec import _core, byte_maps
from myt5_hf.codec import reference as python_core
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import Codec, load_codec
from myt5_hf.codec.rules import pack_rules, unpack_rules

CODEC = Codec(sample_maps())
few_bytes = st.lists(st.sampled_from([0, 0x41, 0x42, 0x61, 0x80, 0x81, 0xFF]), min_size=1, max_size=11).map(bytes)
rule_sets = st.dictionaries(few_bytes, st.binary(min_size=1, max_size=20), max_size=30)


@given(rule_sets, st.lists(few_bytes, max_size=10).map(b"".join))
@settings(max_examples=300)
@pytest.mark.slow
def test_compiled_rewriter_equals_its_python_reference(rules, data):
    table = pack_rules(rules.items())
    compiled, readable = (module.Rewriter(table, invalid=b"\x41\x42") for module in (_core, python_core))
    assert compiled.rewrite(data) == readable.rewrite(data)
    assert compiled.trace(data) == readable.trace(data)
    assert compiled.settled(data) == readable.settled(data)
    assert _core.sort_table(table) == python_core.sort_table(table)


def test_interleaved_walks_of_a_large_trie_equal_the_python_reference():
    rng = random.Random(0)

    def word(most):
        return "".join(rng.choices("abcé", k=rng.randint(1, most)))

    rules = {word(16).encode(): rng.randbytes(rng.choice([1, 2, 3, 4, 4, 9, 40])) for _ in range(40_000)}
    batch = tuple(word(rng.choice([1, 50, 300, 30_000])) * rng.randint(0, 1) for _ in range(60))
    results = []
    for module in (_core, python_core):
        decompose = module.Rewriter(pack_rules([(b"ab", b"ba")]))
        results.append(module.encode_texts(decompose, module.Rewriter(pack_rules(rules.items()), invalid=b"c"), batch))
    assert results[0] == results[1]


@given(st.lists(texts, max_size=4), st.lists(st.integers(0, 260) | st.just(-100), max_size=30))
@pytest.mark.slow
def test_batch_functions_equal_their_python_references(batch, ids):
    tokens = (b"", b"</s>", b"<unk>", *[None] * 256, b"", b"<x>")
    results = []
    for module in (_core, python_core):
        decompose, merge = module.Rewriter(CODEC.maps.decompose), module.Rewriter(CODEC.maps.merge)
        rows = module.id_lists(*module.encode_texts(decompose, merge, tuple(batch)), (1,))
        backward = module.Rewriter(CODEC.maps.merge, True), module.Rewriter(pack_rules([(b"aA", b"A")]), invalid=b"AB")
        results.append((rows, module.decode_rows(*backward, (*rows, ids, np.array(ids, np.int64)), tokens, "replace")))
    assert results[0] == results[1]


@given(
    st.dictionaries(st.text("ab", min_size=1, max_size=6), st.sampled_from([0, 2, 3, 4]), min_size=1), st.text("ab\n")
)
def test_savings_equal_the_python_reference(rules, text):
    table = pack_rules((key.encode(), np.uint32(index).tobytes()) for index, key in enumerate(rules))
    weights, lengths = np.arange(1, len(text) + 2, dtype=np.float32), np.array(list(rules.values()), np.uint8)
    results = []
    for module in (_core, python_core):
        tallies = np.zeros((len(rules), 3), np.float32)
        results.append((module.Rewriter(table).tally(text.encode(), weights, lengths, tallies), tallies.tolist()))
    assert results[0] == results[1]


@given(texts.filter(lambda text: not set(text) & set("ǅϴ")))
@settings(max_examples=300)
def test_nfc_text_comes_back_exactly_and_other_text_equivalent(text):
    composed = unicodedata.normalize("NFC", text)
    assert CODEC.decode(CODEC.encode(composed)) == composed
    assert unicodedata.normalize("NFC", CODEC.decode(CODEC.encode(text))) == composed


def test_huge_repeats_and_lines():
    assert CODEC.encode("A" * 1_000_000) == b"aA" * 1_000_000
    line = "internationa " * 1_000_000
    assert CODEC.decode(CODEC.encode(line)) == line


def test_threads_give_the_same_packed_bytes():
    batch = [*ALL_SENTENCES, ""] * 3000
    data, offsets = CODEC.encode_packed(iter(batch), num_threads=3)
    assert (data.dtype, offsets.dtype) == (np.uint8, np.int64)
    assert data.tobytes() == b"".join(map(CODEC.encode, batch))
    assert np.diff(offsets).tolist() == [len(CODEC.encode(text)) for text in batch]
    with pytest.raises(MyT5Error, match=r"text 39000 has the lone surrogate U\+D800 at position 2"):
        CODEC.encode_packed([*batch, "ab\ud800"], num_threads=3)
    assert CODEC.encode_packed([])[1].tolist() == [0]


def document(merge, more=""):
    return '{"decompose_map": {"41": "61 41"}, "merge_map": {' + merge + "}" + more + "}"


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (document('"61 6g": "42 80"'), "'61 6g': '42 80' has bad hex in its key"),
        (document('"61": "4A 80"'), "bad hex in its value"),
        (document('"": "42 80"'), "empty key"),
        (document('"61": ""'), "empty value"),
        (document('"61": 5'), "not a string"),
        (document('"61": "42 80", "62": "42 80"'), "two morphemes, '61' and '62', the code '42 80'"),
        (document('"61": "42 80", "61": "42 81"'), "two rules for the key '61'"),
        (document('"61": "42 80",'), "expected a JSON string"),
        (document('"61": "42 80"')[:-5], "cut off"),
        (document("") + "x", "more after the end"),
        (document(f'"{" ".join(["61"] * 4097)}": "42 80"'), "over 4096 bytes"),
        (document("", ', "x": ' + "[" * 100_000), "nested more than 32"),
        (document("", ', "x": [' + "0," * 600_000 + "0]"), "more than 1 MiB"),
        (document("", ', "x": "' + '\\"' * 400_000), "cut off"),
        (document("", ', "myt5_hf": {"format_version": 2}'), "format version 2"),
        ('{"decompose_map": {}}', "no merge_map"),
        ("", "cut off"),
        ("version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS pointer"),
    ],
    ids=lambda value: value[:30],
)
def test_damaged_maps_are_refused_with_the_cause(tmp_path, content, cause):
    (tmp_path / "maps.json").write_text(content)
    with pytest.raises(MyT5Error, match=cause):
        load_codec(tmp_path / "maps.json")


def test_too_many_rules_are_refused(maps_file, monkeypatch):
    monkeypatch.setattr(byte_maps, "MAX_RULES", 10)
    with pytest.raises(MyT5Error, match="more than 10 rules"):
        load_codec(maps_file)


@pytest.mark.parametrize(
    "form",
    [
        lambda maps: json.dumps(maps, indent=4, sort_keys=True).replace("\n", "\r\n").encode("utf-8-sig"),
        lambda maps: json.dumps(maps).encode("utf-16"),
        lambda maps: json.dumps({"note": ["}", {"a": None}], **maps}).replace('"41"', '"\\u00341"').encode(),
        lambda maps: gzip.compress(json.dumps(maps).encode()),
    ],
)
def test_any_form_of_the_json_has_the_same_fingerprint(tmp_path, form):
    (tmp_path / "maps").write_bytes(form(CODEC.maps.as_json()))
    assert ByteMaps.read(tmp_path / "maps").fingerprint == CODEC.maps.fingerprint


def test_fingerprint_depends_on_the_rules():
    fewer = ByteMaps(CODEC.maps.decompose, pack_rules(list(unpack_rules(CODEC.maps.merge))[1:]))
    assert fewer.fingerprint != CODEC.maps.fingerprint
    assert CODEC.maps.extends(fewer)
    assert not fewer.extends(CODEC.maps)


def test_without_the_compiled_core_it_warns_and_gives_the_same_bytes(maps_file):
    code = """
import sys, warnings
sys.modules["myt5_hf.codec._core"] = None
with warnings.catch_warnings(record=True) as caught:
    from myt5_hf.codec.codec import load_codec
codec = load_codec(sys.argv[1])
print(codec.encode("Hello world").hex(), codec.decode(codec.encode("Hello")), caught[0].message)
"""
    assert python(code, maps_file).startswith(f"{CODEC.encode('Hello world').hex()} Hello myt5-hf's compiled core is")
