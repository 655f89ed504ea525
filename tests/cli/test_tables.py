"""`generate --add-column` gives a table back whole, and `score` reads predictions in the gold file's layout."""

import csv
import json

import pyarrow
import pytest
from pyarrow import parquet
from samples import LEARNED, ROOT, model_and_tokenizer

import myt5_hf
from myt5_hf.cli import generate as command
from myt5_hf.data.examples import open_split
from myt5_hf.data.options import DataOptions
from myt5_hf.decoding import texts


@pytest.fixture
def added(learned, cli, tmp_path):
    """Adds the column `new` to a file of this content, and gives the new file and the messages."""

    def run(name, content, *arguments, fails=None):
        source, output = tmp_path / name, tmp_path / f"new-{name}"
        source.write_bytes(content if isinstance(content, bytes) else content.encode())
        arguments = ["-i", source, "--add-column", "new", "-o", output, "--force", *arguments]
        run.err = cli("generate", learned, *arguments, fails=fails).err
        return None if fails else output.read_bytes().decode()

    return run


@pytest.fixture
def writing(tmp_path):
    """The flags that make the model write one text."""

    def flags(text):
        (tmp_path / "choices.txt").write_text(text, encoding="utf-8")
        return "--choices", tmp_path / "choices.txt"

    return flags


@pytest.mark.parametrize(
    ("name", "content", "expected"),
    [
        ("t.csv", "id,input\n007,Hello\n", "id,input,new\n007,Hello,Witaj\n"),
        ("t.csv", "input\nHello", "input,new\nHello,Witaj"),
        ("t.csv", '\ufeffinput;n\r\n"Hello";1,50\r\n', '\ufeffinput;n;new\r\n"Hello";1,50;Witaj\r\n'),
        ("t.csv", 'input,note\nHello,"a\r\n\nb"\n', 'input,note,new\nHello,"a\r\n\nb",Witaj\n'),
        (
            "t.csv",
            "Our list\ninput,n\n\nHello\n,2\nHello,3,,\n\n",
            "Our list\ninput,n,new\n\nHello,,Witaj\n,2,\nHello,3,Witaj\n\n",
        ),
        ("t.tsv", 'input\tnote\nHello\t5" disk\n', 'input\tnote\tnew\nHello\t5" disk\tWitaj\n'),
        ("t.tsv", "input\tn\nHello\t1\n".encode("utf-16"), "\ufeffinput\tn\tnew\nHello\t1\tWitaj\n"),
        (
            "t.jsonl",
            '{"n":1.50,"input":"Hello"} \n\n{"input":null}',
            '{"n":1.50,"input":"Hello", "new": "Witaj"} \n\n{"input":null, "new": ""}',
        ),
    ],
)
def test_all_else_stays_as_it_was_typed(added, name, content, expected):
    assert added(name, content) == expected


def test_a_table_without_a_header_gets_none(added):
    assert (
        added("t.tsv", "1\tHello\n2\tThank you\n", "--input-column", 2) == "1\tHello\tWitaj\n2\tThank you\tΕυχαριστώ\n"
    )


def test_a_header_of_inputs_alone_is_no_input(learned, cli, tmp_path):
    (tmp_path / "t.csv").write_text("input,n\nHello,1\n")
    assert cli("generate", learned, "-i", tmp_path / "t.csv").out == "Witaj\n"


def test_scores_and_further_outputs_get_columns(added):
    (row,) = csv.DictReader(added("t.csv", "input\nHello\n", "--word-scores", "-n", 2, "--num-beams", 2).splitlines())
    ends = ["", "_score", "_log_probability", "_words"]
    assert list(row) == ["input", *(name + end for name in ("new", "new_2") for end in ends)]
    assert float(row["new_2_log_probability"]) < float(row["new_log_probability"]) < float(row["new_score"]) < 0
    assert json.loads(row["new_words"])[0]["text"] == row["new"] == "Witaj"


def test_parquet_keeps_its_types(learned, cli, tmp_path):
    table = pyarrow.table({"n": pyarrow.array([1, None, 3], pyarrow.int8()), "input": ["Hello", None, "Thank you"]})
    parquet.write_table(table, tmp_path / "t.parquet", row_group_size=2)
    arguments = ["--add-column", "new", "--word-scores", "-o", tmp_path / "u.parquet"]
    assert "1 rows have no input" in cli("generate", learned, "-i", tmp_path / "t.parquet", *arguments).err
    written = parquet.read_table(tmp_path / "u.parquet")
    assert written.select(["n", "input"]) == table
    assert written["new"].to_pylist() == ["Witaj", "", "Ευχαριστώ"]
    assert [len(words) for words in written["new_words"].to_pylist()] == [1, 0, 1]


@pytest.mark.parametrize("text", ["=1+1", "@SUM(A1)", "-2+3", "+cmd"])
def test_a_formula_stays_text_and_is_reported(added, writing, text):
    assert added("t.csv", "input\nHello\n", *writing(text)) == f"input,new\nHello,'{text}\n"
    assert "begin like a spreadsheet's formula" in added.err
    assert json.loads(added("t.jsonl", '{"input": "Hello"}', *writing(text)))["new"] == text


def test_an_output_cannot_break_out_of_its_cell(added, writing):
    assert added("t.csv", "input\nHello\n", *writing("-1")) == "input,new\nHello,-1\n"
    assert added("t.csv", "input\nHello\n", *writing('a,"b"')) == 'input,new\nHello,"a,""b"""\n'
    assert added("t.tsv", 'input\tn\nHello\t5"\n', *writing("a\tb")) == 'input\tn\tnew\nHello\t5"\ta\\tb\n'
    assert "written as an escape" in added.err


def test_it_streams_and_resumes(added, monkeypatch, tmp_path):
    monkeypatch.setattr(command, "WINDOW_INPUTS", 1)
    generate_each, seen = texts.generate_each, []

    def interrupted_once(model, tokenizer, inputs, *rest):
        seen.extend(inputs)
        if inputs and len(seen) == 3:
            raise myt5_hf.MyT5Error("stopped")
        return generate_each(model, tokenizer, inputs, *rest)

    monkeypatch.setattr(texts, "generate_each", interrupted_once)
    content = "input\n" + "\n".join(LEARNED)
    added("t.csv", content, "--scores", fails="stopped")
    assert not (tmp_path / "new-t.csv").exists()
    rows = list(csv.DictReader(added("t.csv", content, "--scores", "--resume").splitlines()))
    assert seen == [*LEARNED, "Hello"]
    assert {row["input"]: row["new"] for row in rows if float(row["new_log_probability"]) < 0} == LEARNED


@pytest.mark.parametrize(
    ("name", "content", "arguments", "message"),
    [
        ("t.csv", "input,New\nHello,x\n", [], "cannot get a column 'new'"),
        ("t.jsonl", '{"input": "Hello"}\n' * 21 + '{"input": "Hello", "new": 1}', [], "line 22 has a field 'new'"),
        ("t.txt", "Hello\nThank you\n", [], "takes CSV, TSV, JSON Lines"),
        ("t.csv", "input\nHello\n", ["-o", "u.jsonl"], "wrong name"),
        ("t.csv", "input\nHello\n", ["--json"], "not with --json"),
        ("t.csv", "input,n\nHello,1\nHello,2,3\n", [], "line 3: 3 columns"),
    ],
)
def test_what_would_spoil_a_table_is_refused(added, name, content, arguments, message, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    added(name, content, *arguments, fails=message)


def test_given_outputs_are_scored_row_by_row(added, learned, cli, tmp_path):
    content = "input,candidate\nHello,Witaj\nHello,Dzień dobry\nHello,\n"
    expected = myt5_hf.log_probabilities(*model_and_tokenizer(learned), ["Hello"] * 3, ["Witaj", "Dzień dobry", ""])
    rows = csv.DictReader(added("t.csv", content, "--score-column", "candidate").splitlines())
    assert [float(row["new"]) for row in rows] == pytest.approx(expected)
    arguments = ["generate", learned, "-i", tmp_path / "t.csv", "--score-column", 2]
    assert list(map(float, cli(*arguments).out.split())) == pytest.approx(expected, abs=1e-4)
    cli(*arguments, "--num-beams", 2, fails="is for a search")


def scored(tmp_path, gold, system, suffix=".tsv", **settings):
    (tmp_path / f"gold{suffix}").write_text(gold, encoding="utf-8")
    (tmp_path / f"system{suffix}").write_text(system, encoding="utf-8")
    settings.setdefault("metric", "exact_match")
    return myt5_hf.score(tmp_path / f"system{suffix}", tmp_path / f"gold{suffix}", **settings).score


def test_a_submission_has_its_predictions_where_the_gold_file_has_its_targets(cli):
    folder = ROOT / "tests/data/cases/submission"
    arguments = ["--gold", folder / "gold.tsv", "--predictions", folder / "system.tsv", "--target-column", 2]
    assert cli("score", *arguments, "--metric", "exact_match").out.startswith("50.00")


@pytest.mark.parametrize(
    ("gold", "system", "suffix", "settings"),
    [
        ("un mot\tA\ndeux mots\tB\n", "un mot\tA\ndeux mots\t\n", ".tsv", {}),
        ("un mot\tA\ndeux mots\tB\n", "un mot\tA\ndeux mots\tC\n", ".txt", {"target_column": 2}),
        (
            "en,de\none,eins\ntwo,zwei\nthree,\n",
            "en,de\none,eins\ntwo,\nthree,drei\n",
            ".csv",
            {"input_column": "en", "target_column": "de"},
        ),
        ("input,target\na,A\nb,B\n", "input,target,mine\na,A,A\nb,B,C\n", ".csv", {"prediction_column": "mine"}),
        ("input,target\na,A\nb,B\n", "Target,Input\nA,a\nC,b\n", ".csv", {}),
        ("input,target\na,A\nb,B\n", "input,target,prediction\na,A,A\nb,B,C\n", ".csv", {}),
        ("un mot\tA\ndeux mots\tB\n", "un mot\tA\tA\ndeux mots\tB\tC\n", ".tsv", {"prediction_column": 3}),
        (
            '{"input": "a", "target": "A"}\n{"input": "b", "target": "B"}',
            '{"input": "a", "target": "A"}\n{"input": "b", "target": ""}',
            ".jsonl",
            {},
        ),
        (
            "Amina B-PER\nleft O\n\nKano B-LOC\n",
            "Amina B-PER\nleft O\n\nKano B-PER\n",
            ".conll",
            {"task": "ner", "metric": None},
        ),
        (
            "Amina B-PER\nleft O\n\nKano B-LOC\n",
            "Amina B-PER B-PER\nleft O O\n\nKano B-LOC B-PER\n",
            ".txt",
            {"task": "ner", "metric": None, "prediction_column": 3},
        ),
    ],
)
def test_layouts_of_predictions(tmp_path, gold, system, suffix, settings):
    assert scored(tmp_path, gold, system, suffix, **settings) == 50


def test_targets_are_never_taken_for_predictions(tmp_path):
    with pytest.raises(myt5_hf.MyT5Error, match="choose one with --prediction-column"):
        scored(tmp_path, "input,target\na,A\n", "input,target,mine\na,A,B\n", ".csv")
    with pytest.raises(myt5_hf.MyT5Error, match="choose one with --prediction-column"):
        myt5_hf.score(tmp_path / "system.csv", tmp_path / "system.csv")
    with pytest.raises(myt5_hf.MyT5Error, match="tags"):
        gold, both = "Amina B-PER\nleft O\n\nKano B-LOC\n", "Amina B-PER B-PER\nleft O O\n\nKano B-LOC B-PER\n"
        scored(tmp_path, gold, both, ".conll", task="ner")


def test_rows_in_another_order_are_refused(tmp_path):
    with pytest.raises(myt5_hf.MyT5Error, match=r"line 2 has 'b' where .* has 'a'"):
        scored(tmp_path, "input,target\na,A\nb,B\n", "input,target\nb,B\na,A\n", ".csv")
    with pytest.raises(myt5_hf.MyT5Error, match="the same order"):
        scored(tmp_path, "Amina B-PER\n\nKano B-LOC\n", "Kano B-LOC\n\nAmina B-PER\n", ".conll", task="ner")


def test_a_submission_has_all_rows_or_just_the_held_out_ones_in_their_order(tmp_path):
    rows = [f"word{number},{number}\n" for number in range(40)]
    gold = "input,target\n" + "".join(rows)
    assert scored(tmp_path, gold, gold, ".csv", validation_share=0.3) == 100

    split = open_split("pairs", tmp_path / "gold.csv", "test", DataOptions(validation_share=0.3))
    held_out = [f"{example.input},{example.target}\n" for example in split.read()["default"]]
    assert scored(tmp_path, gold, "input,target\n" + "".join(held_out), ".csv", validation_share=0.3) == 100
    with pytest.raises(myt5_hf.MyT5Error, match="the same order"):
        scored(tmp_path, gold, "input,target\n" + "".join(held_out[::-1]), ".csv", validation_share=0.3)
