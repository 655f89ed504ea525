"""Files as people save them, and writing safely."""

import bz2
import gzip
import lzma
import tarfile
from dataclasses import dataclass

import pytest

from myt5_hf import MyT5Error
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.word_lists import read_frequencies, read_muse_words
from myt5_hf.files import streams
from myt5_hf.files.formats import DELIMITED, TAGGED, open_table
from myt5_hf.files.outputs import write_csv, write_file, write_folder
from myt5_hf.files.recipes import Settings, load_recipe
from myt5_hf.files.records import read_json_lines
from myt5_hf.files.table import ReadOptions
from myt5_hf.files.text import detect_encoding, read_lines


@dataclass
class Recipe(Settings):
    languages: list[str]
    rate: float = 1.0


def read_recipe(path, overrides=()):
    return load_recipe(Recipe, path, path.parent, overrides)


def read_rows(path, kind):
    return [record for _, record in open_table(path, kind, ReadOptions(), ["a", "b"]).rows(None)]


FORMS = {
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.encode("utf-16"),
    "utf-16 without a mark": lambda text: text.encode("utf-16-be"),
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last newline": lambda text: text.rstrip("\n").encode(),
    "gzip": lambda text: gzip.compress(text.encode("utf-16")),
    "xz": lambda text: lzma.compress(text.encode()),
    "bzip2": lambda text: bz2.compress(text.encode()),
}
KINDS = {
    "text": (lambda p: list(read_lines(p)), "ж b\u2028c\x85d\x0ce\n\nf\n", ["ж b\u2028c\x85d\x0ce", "", "f"]),
    "words": (lambda p: list(read_frequencies(p)), "word\tcount\nж\t3\n\nb c\t1.5\n", [("ж", 3), ("b c", 1.5)]),
    "muse": (read_muse_words, "żaba frog\n\nhotel hotel\nhotel inn\n", {"żaba"}),
    "jsonl": (
        lambda p: [r for _, r in read_json_lines(p, ["a"])],
        '{"a": "ж"}\n\n{"a": ""}\n',
        [{"a": "ж"}, {"a": ""}],
    ),
    "csv": (
        lambda p: read_rows(p, DELIMITED),
        'A title;\nB;a\n"1;\n2";ж\n\n',
        [{"a": "ж", "B": "1;\n2"}],
    ),
    "conll": (
        lambda p: read_rows(p, TAGGED),
        "word tag\nЖ B-PER\nb O\n\n\nc O\n",
        [{"tokens": ["Ж", "b"], "ner_tags": ["B-PER", "O"]}, {"tokens": ["c"], "ner_tags": ["O"]}],
    ),
    "yaml": (read_recipe, "languages: [no, ж]\n\nrate: 1e-3\n", Recipe(["no", "ж"], 0.001)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("kind", KINDS)
def test_files_as_people_save_them(tmp_path, kind, form):
    read, text, expected = KINDS[kind]
    (tmp_path / "file").write_bytes(FORMS[form](text))
    assert read(tmp_path / "file") == expected


@pytest.mark.parametrize(
    ("kind", "content", "cause"),
    [
        ("text", b"a\r\nb\ncaf\xe9\n", "file, line 3: not valid utf-8.*--encoding"),
        ("text", gzip.compress(b"abc" * 999, mtime=0)[:-12], "damaged or cut off"),
        ("words", b"a\t1\nb\t1,234\n", "line 2: expected a word and a plain number"),
        ("words", b"a,1\nb,1,234\n", "line 2: expected a word and a plain number"),
        ("words", b"a\t1.200\nb\t35\n", "line 1: 1.200 may have a thousands separator"),
        ("words", b"a\tNaN\nb\t35\n", "line 1: expected a word and a plain number"),
        ("jsonl", b'{"a": "x"}\n{"b": 1}\n', "line 2: no field 'a'"),
        ("jsonl", b"[" * 200_000, "nested too deeply"),
        ("csv", b"a,b\n1,2,3\n", "line 2: 3 columns"),
        ("csv", b'a,b\n1,"2\n', "not valid CSV"),
        ("conll", b"a O\nb\n", "line 2: expected a token and a tag"),
        ("yaml", b"languages: [a\n", "not valid YAML"),
        ("yaml", b"languages: []\nrate: 1\nrate: 2\n", "line 3: a key must be text and stand only once"),
        ("yaml", b"languages: []\nrate: fast\n", "rate: Input should be a valid number"),
        ("yaml", b"languages: &a [*a]\n", "over 32 levels"),
        (
            "yaml",
            b"a0: &a0 [x, x]\n" + b"".join(b"a%d: &a%d [*a%d, *a%d]\n" % (i + 1, i + 1, i, i) for i in range(25)),
            "100,000 values",
        ),
        ("yaml", b"base: file\n", "its own base"),
    ],
    ids=lambda value: str(value)[:25],
)
def test_bad_files_name_the_cause(tmp_path, kind, content, cause):
    (tmp_path / "file").write_bytes(content)
    with pytest.raises(MyT5Error, match=cause):
        KINDS[kind][0](tmp_path / "file")


def test_a_declared_encoding(tmp_path):
    (tmp_path / "file").write_bytes(b"caf\xe9\n")
    assert list(read_lines(tmp_path / "file", "cp1252")) == ["café"]
    with pytest.raises(MyT5Error, match="unknown text encoding"):
        list(read_lines(tmp_path / "file", "hex"))


def test_a_file_that_expands_without_end_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(streams, "EXPANSION_ALLOWANCE_BYTES", 1 << 20)
    (tmp_path / "file").write_bytes(lzma.compress(b"a" * 20_000_000, preset=1))
    with pytest.raises(MyT5Error, match="expands to more than 200 times"):
        list(read_lines(tmp_path / "file"))


def test_recipes_take_bases_and_overrides(tmp_path):
    (tmp_path / "first.yaml").write_text("languages: [a]\nrate: 2\n")
    (tmp_path / "second.yaml").write_text("base: first\nrate: 3\n")
    assert read_recipe(tmp_path / "second.yaml") == Recipe(["a"], 3)
    assert read_recipe(tmp_path / "second.yaml", ["languages=[b, no]"]) == Recipe(["b", "no"], 3)


def test_parallel_text_keeps_blank_lines_in_place(tmp_path):
    folder = tmp_path / "flores200_dataset/devtest"
    folder.mkdir(parents=True)
    (folder / "eng_Latn.devtest").write_text("a\n\nc\n\n\n")
    (folder / "pol_Latn.devtest.gz").write_bytes(gzip.compress(b"x\ny\n\n"))
    (folder / "README").write_text("About")
    expected = {"eng_Latn": ["a", "", "c"], "pol_Latn": ["x", "y", ""]}
    assert read_parallel(tmp_path) == read_parallel(folder) == expected
    with tarfile.open(tmp_path / "flores.tar.gz", "w:gz") as tar:
        tar.add(folder, "flores200_dataset/devtest")
    assert read_parallel(tmp_path / "flores.tar.gz") == expected
    (folder / "deu_Latn.devtest").write_text("x\ny\n")
    with pytest.raises(MyT5Error, match=r"deu_Latn\.devtest has 2 lines, .*eng_Latn\.devtest 3"):
        read_parallel(folder)


def test_a_failed_write_leaves_what_was_there(tmp_path):
    (tmp_path / "file").write_text("old")
    with pytest.raises(MyT5Error, match="--force"), write_file(tmp_path / "file"):
        pass
    with pytest.raises(KeyError), write_file(tmp_path / "file", force=True) as file:
        file.write(b"new")
        raise KeyError
    with write_folder(tmp_path, force=True) as folder:
        (folder / "other").write_text("new")
    assert {file.name: file.read_text() for file in tmp_path.iterdir()} == {"file": "old", "other": "new"}


def test_csv_cells_stay_text(tmp_path):
    write_csv(tmp_path / "file", [{"=name": "=1+1", "value": -2}])
    assert (tmp_path / "file").read_text() == "'=name,value\n'=1+1,-2\n"


def test_a_stray_zero_byte_does_not_make_a_file_utf_16():
    assert detect_encoding(b"Hallo Welt\0\n") == "utf-8"
    for text in ("a b\n", "今日は雨です。\n", "आज बारिश है\n"):
        for encoding in ("utf-16-le", "utf-16-be"):
            assert detect_encoding(text.encode(encoding)) == encoding
