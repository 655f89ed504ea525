"""Against the released maps, FLORES-200 and the paper's table."""

import csv
import os
import unicodedata

import pytest
from hypothesis import given, settings
from samples import texts
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as Stock

from myt5_hf import MyT5Tokenizer
from myt5_hf.languages import PAPER_LANGUAGES, is_high_resource
from myt5_hf.scoring.parity import measure_parity

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def ours(released_file):
    return MyT5Tokenizer(released_file)


@pytest.fixture(scope="module")
def stock(released_file):
    return Stock(released_file)


@pytest.mark.parametrize(
    ("text", "encoded"),
    [
        ("Hello World", "52 85 91 9f 6f 20 52 85 9f 90"),
        ("Witaj świecie", "77 41 69 74 61 6a 20 4b a5 97 63 69 65"),
        ("roughly at 12.", "52 82 a3 93 6c 79 20 61 74 20 31 32 2e"),
    ],
)
def test_known_values(ours, text, encoded):
    assert ours.tokenize(text) == encoded.split()
    assert ours.codec.maps.name == "released"


def test_ids_equal_stocks_in_all_languages(ours, stock, devtest):
    """MYT5_FULL_CHECK=1 takes every sentence, which costs stock minutes."""
    assert len(devtest) == 204
    for lines in devtest.values():
        sample = lines if os.environ.get("MYT5_FULL_CHECK") else lines[::80]
        assert ours(sample) == stock(sample)


@given(texts)
@settings(max_examples=300)
def test_ids_equal_stocks_on_any_text(ours, stock, text):
    assert ours(text) == stock(text)


def test_flores_decodes_exactly_or_canonically_equivalent(ours, devtest):
    for lines in devtest.values():
        for line, decoded in zip(lines, ours.batch_decode(ours(lines).input_ids, True, errors="strict"), strict=True):
            if decoded != line:
                assert not unicodedata.is_normalized("NFC", line)
                assert unicodedata.normalize("NFC", decoded) == unicodedata.normalize("NFC", line)


def test_only_five_nfc_characters_do_not_come_back(ours):
    characters = [chr(point) for point in range(0x110000) if not 0xD800 <= point < 0xE000]
    characters = [c for c in characters if unicodedata.is_normalized("NFC", c)]
    decoded = ours.codec.decode(ours.codec.encode("\0".join(characters[1:]))).split("\0")
    assert {a: b for a, b in zip(characters[1:], decoded, strict=True) if a != b} == dict(
        zip("ǅǈǋǲϴ", "ǄǇǊǱΘ", strict=True)
    )


def test_lengths_equal_the_papers(ours, devtest, reference):
    result = measure_parity(devtest, ours.codec, "eng_Latn")
    with open(reference / "paper/per_language.tsv", encoding="utf-8") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert {row["flores"] for row in rows} == PAPER_LANGUAGES
    for row in rows:
        assert result["languages"][row["flores"]]["myte"]["length"] == pytest.approx(float(row["myte_len"]), abs=0.05)
        assert is_high_resource(row["flores"]) == is_high_resource(row["lang"]) == (row["resource"] == "high")
    assert round(result["groups"]["Unseen script"]["myte"]["length"], 1) == 365.1
    assert round(result["groups"]["Seen"]["myte"]["length"], 1) == 134.7
    assert round(result["summary"]["myte"]["gini"], 3) == 0.118
