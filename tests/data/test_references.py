"""Targets with several references. The sentences are model-written."""

import json

import pyarrow
import pyarrow.parquet
import pytest
from samples import LEARNED

from myt5_hf.data.examples import open_split
from myt5_hf.data.in_memory import task_files
from myt5_hf.data.options import DataOptions
from myt5_hf.errors import MyT5Error

EXPECTED = [("she go home", ("she goes home", "she went home")), ("it rain much", ("it rains a lot", "it poured"))]
RECORDS = [{"input": text, "target": list(references)} for text, references in EXPECTED]
TABLE = "wrong,one,two\nshe go home,she goes home,she went home\nit rain much,it rains a lot,it poured\n"


def read(path, task="pairs", needs="both", **options):
    split = open_split(task, path, "validation", DataOptions(**options), needs)
    (examples,) = split.read().values()
    read.summary = "\n".join(split.summary())
    found = [(text, getattr(target, "accepted", (target,))) for text, target in examples]
    assert [target for _, target in examples] == [references[0] for _, references in found]
    return found


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(exist_ok=True)
        (folder / name).write_text(content, encoding="utf-8")


def aligned(source, first, second):
    return {
        source: "she go home\nit rain much\n",
        first: "she goes home\nit rains a lot\n",
        second: "she went home\nit poured\n",
    }


@pytest.mark.parametrize(
    "names",
    [
        ("dev.src", "dev.ref0", "dev.ref1"),
        ("dev.src", "dev.ref.0", "dev.ref.1"),
        ("dev.src", "dev.ref", "dev.ref.1"),
        ("dev.source", "dev.ref2", "dev.ref10"),
        ("dev.en", "dev.refA", "dev.refB"),
        ("dev_src.txt", "dev_ref_0.txt", "dev_ref_1.txt"),
        ("dev/dev.src", "dev/dev.ref0", "dev/dev.ref1"),
    ],
)
def test_files_of_references(tmp_path, names):
    write(tmp_path, aligned(*names))
    assert read(tmp_path) == read(tmp_path / names[0]) == EXPECTED
    assert "training uses the first" in read.summary
    assert [target for _, target in read(tmp_path, needs="target")] == [target for _, target in EXPECTED]


def test_other_files_beside_the_references(tmp_path):
    files = aligned("dev.src", "dev.ref0", "dev.ref1")
    m2 = "S she go home\nA 1 2|||R:VERB|||goes|||REQUIRED|||-NONE-|||0\n"
    write(tmp_path, files | {"dev.spellchecked.src": "a b c\nd e f\n", "dev.m2": m2})
    assert read(tmp_path) == read(tmp_path / "dev.src") == EXPECTED
    assert read(tmp_path, target_column="ref1") == [(text, references[1:]) for text, references in EXPECTED]


def test_a_short_file_of_references(tmp_path):
    write(tmp_path, aligned("dev.src", "dev.ref0", "dev.ref1") | {"dev.ref1": "she went home\n"})
    with pytest.raises(MyT5Error, match=r"dev.ref1 has 1 lines.*dev.src has 2 lines"):
        read(tmp_path)


@pytest.mark.parametrize("task", ["pairs", "translation", "semantic_parsing", "ner", "qa_in_lang"])
def test_lists_and_repeated_columns(tmp_path, task):
    write(tmp_path, {"a.jsonl": "\n".join(map(json.dumps, RECORDS)), "a.csv": TABLE})
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(RECORDS), tmp_path / "a.parquet")
    assert read(tmp_path / "a.jsonl", task) == read(tmp_path / "a.parquet", task) == EXPECTED
    assert read(tmp_path / "a.csv", task, target_column=["one", 3]) == EXPECTED
    with task_files(EXPECTED) as path:
        assert read(path, task) == EXPECTED


def test_the_repeated_flag(cli, tmp_path):
    write(tmp_path, {"a.csv": TABLE})
    output = cli("examples", tmp_path / "a.csv", "--task", "pairs", "--target-column", "two", "--target-column", "one")
    first = json.loads(output.out.splitlines()[0])
    assert first["target"] == "she went home"
    assert first["references"] == ["she went home", "she goes home"]


def test_a_first_row_with_one_reference(tmp_path):
    rows = [{"text": "a", "ref0": "A", "ref1": None}, {"text": "b", "ref0": "B", "ref1": "BB"}]
    write(tmp_path, {"a.jsonl": "\n".join(map(json.dumps, rows))})
    assert read(tmp_path / "a.jsonl", input_column="text") == [("a", ("A",)), ("b", ("B", "BB"))]


@pytest.mark.parametrize("gold", ["", "lists.jsonl"])
def test_score_uses_every_reference(cli, tmp_path, gold):
    write(tmp_path, aligned("dev.src", "dev.ref0", "dev.ref1"))
    write(tmp_path, {"lists.jsonl": "\n".join(map(json.dumps, RECORDS)), "out.txt": "she goes home\nit poured\n"})
    output = cli("score", "--gold", tmp_path / gold, "--split", "dev", "--predictions", tmp_path / "out.txt", "--json")
    assert json.loads(output.out)["score"] == 100


@pytest.mark.slow
def test_evaluation_and_validation_use_every_reference(cli, learned, tmp_path):
    # The model knows only the second reference, which is longer than the first.
    sides = {"dev.src": LEARNED, "dev.ref0": ["zzz"] * len(LEARNED), "dev.ref1": LEARNED.values()}
    sides |= {"train.src": LEARNED, "train.ref0": LEARNED.values(), "train.ref1": sides["dev.ref0"]}
    write(tmp_path, {f"data/{name}": "\n".join(lines) for name, lines in sides.items()})
    common = ["--model", learned, "--data", tmp_path / "data", "--task", "pairs", "--json"]
    assert json.loads(cli("evaluate", *common, "--split", "dev").out)["score"] == 100
    assert json.loads(cli("evaluate", *common, "--split", "dev", "--target-column", "ref0").out)["score"] < 10

    settings = [
        "--recipe",
        "tiny",
        "--max-steps",
        "1",
        "--set",
        "batch_size=3",
        "--set",
        "optimiser.learning_rate=1e-9",
    ]
    output = cli("finetune", *common, *settings, "--output", tmp_path / "tuned")
    assert json.loads(output.out)["validation"]["score"] == 100


def test_one_column_stays_a_string():
    assert DataOptions(target_column=["de"]).target_column == DataOptions(target_column="de").target_column == "de"
    assert DataOptions(target_column=2).target_column == "2"
    assert DataOptions(target_column=[]).target_column is None


def test_an_empty_reference_is_no_reference(tmp_path):
    write(tmp_path, {"dev.src": "a\nb\nc\nd\n", "dev.ref0": "A\n\n\nD\n", "dev.ref1": "\nB\n\nDD\n"})
    assert read(tmp_path) == [("a", ("A",)), ("b", ("B",)), ("d", ("D", "DD"))]
    assert "2 empty references" in read.summary
    assert "1 pairs with an empty side" in read.summary
    with task_files([("a", ["A", "", None]), ("b", ["", ""])]) as path:
        assert read(path) == [("a", ("A",)), ("b", ("",))]


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.jsonl", '{"input": "a", "target": []}', {}, "line 1: .* empty list"),
        ("a.jsonl", '{"input": "a", "target": ["b", 1]}', {}, "line 1: .* must be text"),
        ("a.csv", "en,de,fr\na b,c d,e f\n", {"target_column": ["de", "fr"]}, "different languages"),
        ("a.csv", "ref,en,de\nGEN 1:1,a b,c d\n", {"input_column": "en"}, "choose with"),
        ("a.csv", TABLE, {"target_column": ["one", 2]}, "given twice"),
        ("a.conll", "Kano B-LOC B-LOC\n", {"task": "ner", "target_column": [2, 3]}, "one target column"),
        (
            "a.jsonl",
            '{"tokens": ["Kano"], "one": ["O"], "two": ["O"]}',
            {"task": "ner", "target_column": ["one", "two"]},
            "one target column",
        ),
    ],
)
def test_bad_references(tmp_path, name, content, options, message):
    write(tmp_path, {name: content})
    with pytest.raises(MyT5Error, match=message):
        read(tmp_path / name, **options)
