import json
import unicodedata
from random import Random

import pytest
from rapidfuzz.distance import OSA

from myt5_hf.data.corruptions import KINDS, corrupt, damaged_copy


@pytest.mark.parametrize(
    ("kinds", "clean", "damaged"),
    [
        ("marks", "Đường đến Łódź, İzmir'ı ødé", "Duong den Lodz, Izmir'i ode"),
        ("marks", unicodedata.normalize("NFD", "Việt ọ̀rọ̀"), "Viet oro"),
        ("marks", "كَتَبَ שָׁלוֹם άλφα", "كتب שלום αλφα"),
        ("marks", "한국 ≠ ❤️ 1️⃣ ß ƛ", "한국 ≠ ❤️ 1️⃣ ß ƛ"),
        ("case", "İstanbul ΟΔΟΣ NASA", "istanbul οδος nasa"),
        ("spaces", "a b\u00a0c\td", "abcd"),
        ("punctuation", "Well - it's 1.250,5 at 3:30, «no»?", "Well its 1.250,5 at 3:30 no"),
        ("punctuation", "你好，世界。 Ja !", "你好世界 Ja"),
        ("marks case spaces punctuation", "Ça va, 1, 2?", "cava12"),
    ],
)
def test_each_kind_removes_only_its_own(kinds, clean, damaged):
    assert corrupt(clean, kinds.split(), Random(0)) == damaged


def test_typos_come_at_their_rate_and_from_the_texts_own_letters():
    text = "абвгдежзик" * 500
    typed = corrupt(text, ["typos"], Random(0), 0.05)
    assert set(typed) == set(text)
    assert 0.04 < OSA.distance(text, typed) / len(text) < 0.055


def test_the_damage_to_a_text_never_changes():
    """Stored runs resume by it."""
    assert damaged_copy("Rivers run down to the sea.", ["typos"]) == "Rivers run down so the sea."
    assert damaged_copy("", KINDS) == ""


def shown(cli, *arguments):
    return [(row["input"], row["target"]) for row in map(json.loads, cli("examples", *arguments).out.splitlines())]


@pytest.mark.parametrize(
    ("name", "content", "flags"),
    [
        ("vi.txt", "Xin chào\r\n\r\nCảm ơn\r\n", []),
        ("texts.csv", "id,text\n1,Xin chào\n2,Cảm ơn\n", []),
        ("texts.csv", "label,sentence\na,Xin chào\nb,Cảm ơn\n", ["--input-column", "sentence"]),
        ("texts.jsonl", '{"body": "Xin chào"}\n{"body": "Cảm ơn"}\n', []),
    ],
)
def test_clean_text_is_read_from_any_format(cli, tmp_path, name, content, flags):
    (tmp_path / name).write_bytes(content.encode())
    (tmp_path / "en.txt").write_text("not\nits\ntranslation\n")
    found = shown(cli, tmp_path / name, "--corrupt", "marks", "--corrupt", "case", *flags)
    assert found == [("xin chao", "Xin chào"), ("cam on", "Cảm ơn")]


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--corrupt", "accents"], "the kinds are marks, case"),
        (["--corrupt", "marks"], "choose with --target-column"),
        (["--corrupt", "marks", "--input-column", "1", "--target-column", "2"], "one column of clean text"),
        (["--corrupt", "marks", "--task", "ner"], "cannot be used with --task ner"),
    ],
)
def test_what_is_no_clean_text_is_refused(cli, tmp_path, flags, message):
    (tmp_path / "pairs.csv").write_text("input,target\na,b\n")
    cli("examples", tmp_path / "pairs.csv", *flags, fails=message)
