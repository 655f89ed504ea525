"""A pattern reads exactly what it matches, and messages about names give one that works."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from samples import write_json_lines

import myt5_hf

CASES = Path(__file__).parent / "cases/names"


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text, encoding="utf-8")


def pairs(*names):
    """Each file has one pair, whose input is the file's name."""
    for name in names:
        write_json_lines(Path(name), [{"input": name, "target": "x"}])


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def read(cli):
    def examples(*arguments, keys=("language", "input")):
        lines = cli("examples", *arguments).out.splitlines()
        return [tuple(json.loads(line)[key] for key in keys) for line in lines]

    return examples


def advised(message):
    """The arguments that a message gives."""
    found = re.search(r"give the data as (.*?), which reads (?:.*?, with (--.*))?", message)
    return shlex.split(found[1]) + shlex.split(found[2] or "")


@pytest.mark.parametrize(
    ("pattern", "split", "expected"),
    [
        ("d/*/quiz.{language}.en.{split}.jsonl", "test", [("yor", "d/a/quiz.yor.en.test.jsonl")]),
        ("d/*/quiz.{language}.en.{split}.jsonl", "validation", [("hau", "d/b/quiz.hau.en.dev.jsonl")]),
        ("d/**/quiz.*.{split}.jsonl", "dev", [("default", "d/b/quiz.hau.en.dev.jsonl")]),
        ("{split}set.jsonl", "train", [("default", "Trainset.jsonl")]),
        ("{split}set.jsonl", "hard", [("default", "hardset.jsonl")]),
        ("e/{split}.jsonl", "test", [("default", "e/test.jsonl")]),
        ("e/{split}.jsonl", "devtest", [("default", "e/devtest.jsonl")]),
        ("e/{split}*", "train", [("default", "e/train.jsonl"), ("default", "e/train_old.bak")]),
        ("[2024] {x}*/{language}/{language}_?.jsonl", "train", [("mine", "[2024] {x}*/mine/mine_?.jsonl")]),
    ],
)
def test_a_pattern_reads_exactly_what_it_matches(read, pattern, split, expected):
    pairs("d/a/quiz.yor.en.test.jsonl", "d/b/quiz.hau.en.dev.jsonl", "d/b/quiz.hau.fr.test.json", "Trainset.jsonl")
    pairs("hardset.jsonl", "e/test.jsonl", "e/devtest.jsonl", "e/train.jsonl", "e/train_old.bak")
    pairs("[2024] {x}*/mine/mine_?.jsonl", "[2024] {x}*/mine/mine_1.jsonl", "[2024] {x}*/mine/other_?.jsonl")
    assert read(pattern, "--split", split) == expected


@pytest.mark.parametrize(
    ("pattern", "split", "cause"),
    [
        ("{lang}/train.jsonl", "train", "only {split}, {language} and * are known"),
        ("{split}.csv", "train", "no file matches"),
        ("de/{split}.jsonl", "test", "matches no test files; it has the splits train, validation"),
        ("de/{split}.jsonl", "validation", "may both be the validation split"),
        ("{language}", "train", "matches the folder de"),
    ],
)
def test_a_pattern_that_cannot_work_says_why(cli, pattern, split, cause):
    pairs("de/train.jsonl", "de/dev.jsonl", "de/val.jsonl")
    cli("examples", pattern, "--split", split, fails=cause)


def test_text_files_that_differ_in_the_last_wildcard_are_aligned(read):
    write({f"{pair}/train.{side}": f"{pair} {side} text\n" for pair in ("en-de", "en-fr") for side in pair.split("-")})
    found = read("{language}/{split}.*", keys=("language", "input", "target"))
    assert found == [("de", "en-de en text", "en-de de text"), ("fr", "en-fr en text", "en-fr fr text")]
    assert read("en-de/{split}.{language}", "--input-column", "de") == [("en", "en-de de text")]


def test_glued_splits_are_not_all_trained_on(cli, read):
    said = cli("examples", CASES / "glued_splits")
    training_rows = (CASES / "glued_splits/trainset.csv").read_text().split()[1:]
    expected = [("default", row.split(",")[0]) for row in training_rows]
    assert len(expected) == 3 and read(CASES / "glued_splits") == read(*advised(said.err)) == expected
    assert read(CASES / "glued_splits", "--split", "test")[0] == ("default", "fly")


def test_splits_that_cannot_be_told_get_a_warning(cli):
    pairs("data/trainingdata.jsonl", "data/testset.jsonl")
    assert "testset.jsonl are both read" in cli("-q", "examples", "data").err


@pytest.mark.parametrize(
    ("case", "flags", "expected"),
    [
        ("subsets", [], {"ita": 2, "swe": 2}),
        ("two_corpora", [], {"german": 4, "swedish": 2}),
        ("two_test_sets", ["--split", "test"], {"default": 1}),
        ("serbo_croatian", ["--task", "translation"], {"sh": 2}),
        ("serbo_croatian/train.en", [], {"sh": 2}),
        ("numbered_references", ["--split", "test"], {"default": 2}),
    ],
)
def test_a_refusal_gives_a_pattern_that_works(cli, read, case, flags, expected):
    shutil.copytree(CASES, "it's [my] $data")
    refusal = cli("examples", f"it's [my] $data/{case}", *flags, fails="give the data as").err
    languages = [language for language, _ in read(*advised(refusal), *flags)]
    assert {language: languages.count(language) for language in languages} == expected


def test_the_advice_for_numbered_references_gives_one_input_with_both(cli, read):
    refusal = cli("examples", CASES / "numbered_references", "--split", "test", fails=".orig").err
    first, _ = read(*advised(refusal), "--split", "test", keys=("input", "references"))
    assert first == ("The feline reposed.", ["The cat slept.", "The cat rested."])


def test_a_script_beside_a_dictionary_is_no_side(read):
    write({"data/train.dict": "sol soleil\nluna lune\n", "data/train.sh": "python train.py\n"})
    assert read("data") == [("default", "sol"), ("default", "luna")]


def test_a_guess_gives_a_pattern_that_works(cli, read):
    warning = cli("-q", "examples", CASES / "family_folder").err
    assert {language for language, _ in read(*advised(warning))} == {"bak", "tat"}
    summary = cli("examples", CASES / "pivot/yor", "--split", "test").err
    assert "the language en is a guess" in summary and len(read(*advised(summary), "--split", "test")) == 2


def test_a_skipped_version_is_read_when_it_is_asked_for(cli, read):
    pairs("data/heb.trn", "data/heb_unvoc.trn", "data/deu.trn")
    assert read(*advised(cli("examples", "data").err))[0][1] == "data/heb_unvoc.trn"
    assert [name for _, name in read("data", "--languages", "heb_unvoc")] == ["data/heb_unvoc.trn"]
    assert read("data", "--languages", "heb") == [("heb", "data/heb.trn")]
    assert read("data", "--languages", "heb,heb_unvoc") == [
        ("heb", "data/heb.trn"),
        ("heb_unvoc", "data/heb_unvoc.trn"),
    ]


def test_patterns_serve_scores_parallel_text_and_inventories():
    pairs("quiz.yor.en.test.jsonl", "quiz.yor.en.train.jsonl")
    assert myt5_hf.score(["x"], "quiz.{language}.en.{split}.jsonl", metric="exact_match").score == 100
    write({"text/en.orig": "yes\n", "text/el.orig": "ναι\n", "text/notes.txt": "no\nno\n"})
    assert myt5_hf.parity("text/{language}.orig").languages["el"]["utf8"].parity == 2
    write({"words/mine-trainset.bak": "habari yako rafiki\n" * 9, "words/other-testset.bak": "jambo\n"})
    built = myt5_hf.build_inventory("words/{language}-{split}set.bak", output="maps.json", workers=1)
    assert built.languages == ["mine"]


@pytest.mark.slow
def test_pretraining_takes_a_pattern_and_a_name_that_looks_like_yaml(cli, maps_file):
    text = "".join(f"This is sentence number {number}.\n" for number in range(100))
    write({f"[2024] news/{name}set.txt": text for name in ("sw-train", "sw-dev", "yo-train")})
    flags = ["pretrain", "--recipe", "debug", "--byte-maps", maps_file, "--dry-run", "--json", "--data"]
    assert list(json.loads(cli(*flags, "[2024] news/{language}-{split}set.txt").out)["languages"]) == ["sw", "yo"]
    assert len(json.loads(cli(*flags, "[2024] news").out)["languages"]) > 1
