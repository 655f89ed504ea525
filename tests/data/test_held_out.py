"""`--validation-share` holds the same inputs out in every language and every command."""

import hashlib
import json
from dataclasses import replace

import pytest
from myt5_hf.data.earlier_rules import options_for_run
from samples import write_json_lines

import myt5_hf
from myt5_hf.data.examples import open_split
from myt5_hf.data.held_out import options_for_checkpoint
from myt5_hf.data.options import DataOptions

SHARE = DataOptions(validation_share=0.2)


def write(path, numbers):
    return write_json_lines(path, [{"input": f"text {number}", "target": f"t {number}"} for number in numbers])


def inputs(data, split, options=SHARE):
    found = open_split("pairs", data, split, options).read()
    return {language: {example.input for example in examples} for language, examples in found.items()}


@pytest.fixture
def languages(tmp_path):
    for language, count in (("de", 300), ("fr", 90), ("yo", 40)):
        write(tmp_path / f"data/train/{language}.jsonl", range(count))
    return tmp_path / "data"


def test_no_input_is_held_out_in_one_language_and_trained_on_in_another(languages):
    trained = inputs(languages, "train")
    held = inputs(languages, "validation")
    assert not set.union(*trained.values()) & set.union(*held.values())
    assert len(trained["de"] | held["de"]) == 300 and 45 < len(held["de"]) < 75
    assert inputs(languages, "validation", replace(SHARE, languages=["fr"])) == {"fr": held["fr"]}


def test_an_old_run_keeps_its_share_of_each_language(languages):
    def old_hash(text):
        return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), "little")

    held = inputs(languages, "validation", options_for_run(SHARE, {}))
    for language, count in (("de", 300), ("fr", 90), ("yo", 40)):
        assert held[language] == set(sorted((f"text {n}" for n in range(count)), key=old_hash)[: count // 5])


def test_a_language_with_nothing_held_out_is_named(languages):
    trained_input = min(inputs(languages, "train")["de"])
    write(languages / "train/sw.jsonl", [trained_input.removeprefix("text ")])
    with pytest.warns(UserWarning, match="no input of sw is held out"):
        assert list(inputs(languages, "validation")) == ["de", "fr", "yo"]
    assert "sw" in inputs(languages, "train")


def test_score_reads_only_the_held_out_rows(cli, tmp_path):
    gold = write(tmp_path / "all.jsonl", range(10))
    held = open_split("pairs", gold, "validation", SHARE).read()["default"]
    predictions = write_json_lines(tmp_path / "p.jsonl", [{"prediction": example.target} for example in held])
    output = cli("score", "--task", "pairs", "--gold", gold, "--predictions", predictions, "--validation-share", 0.2)
    assert output.out.startswith("100.00") and "only the rows that --validation-share 0.2 holds out" in output.err


def test_a_test_split_is_not_left_unread_in_silence(languages):
    write(languages / "test/de.jsonl", range(5))
    with pytest.warns(UserWarning, match="its test split is not read"):
        assert inputs(languages, "test") == inputs(languages, "validation")


def test_a_checkpoint_that_held_out_another_share_or_none():
    record = {"data_rules": 2, "held_out": {"share": 0.1, "threshold": 5}}
    with pytest.raises(myt5_hf.MyT5Error, match=r"fine-tuned with --validation-share 0\.1"):
        options_for_checkpoint(SHARE, {"finetuning": record})
    with pytest.warns(UserWarning, match="held no rows out"):
        options_for_checkpoint(SHARE, {"finetuning": {"data_rules": 2}})
    assert options_for_checkpoint(SHARE, {"finetuning": {"task": "pairs"}}).earlier_rules


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.* cut at the limit")
def test_evaluate_scores_what_fine_tuning_held_out(cli, checkpoint, languages, tmp_path):
    common = ["--task", "pairs", "--data", languages, "--validation-share", 0.2]
    quick = ["--max-steps", 1, "--set", "batch_size=2", "--set", "validation_examples=1"]
    quick += ["--set", "max_target_tokens=8", "--model", checkpoint]
    trained = json.loads(cli("finetune", *common, *quick, "--output", tmp_path / "run", "--json").out)
    held = inputs(languages, "validation")
    output = cli("evaluate", *common, "--model", tmp_path / "run", "--max-new-tokens", 1, "-o", tmp_path / "a.json")
    rows = json.loads((tmp_path / "a.json").read_text())["languages"]
    assert {row["language"]: row["examples"] for row in rows} == {name: len(texts) for name, texts in held.items()}
    assert trained["examples"] + sum(map(len, held.values())) == 430
    assert "Only the rows that --validation-share 0.2 holds out" in output.out

    # Alone, this file would give exactly a fifth of its rows. The checkpoint knows which it did not see.
    alone = myt5_hf.evaluate(
        tmp_path / "run", languages / "train/de.jsonl", validation_share=0.2, generation={"max_new_tokens": 1}
    )
    assert alone.languages[0].examples == len(held["de"]) != 60
    assert alone.validation_share == 0.2


@pytest.mark.slow
def test_evaluating_the_whole_training_file_gives_a_warning(cli, checkpoint, tmp_path):
    data = write(tmp_path / "pairs.jsonl", range(10))
    options = ["--task", "pairs", "--recipe", "tiny", "--max-steps", 1, "--validation-share", 0.2]
    cli("finetune", "--model", checkpoint, "--data", data, "--output", tmp_path / "run", *options)
    evaluate = ["evaluate", "--model", tmp_path / "run", "--max-new-tokens", 1, "--data"]
    assert "trained on 8 of these 10 rows" in cli(*evaluate, data).err
    assert "trained on" not in cli(*evaluate, data, "--validation-share", 0.2).err
    assert "trained on" not in cli(*evaluate, write(tmp_path / "other.jsonl", range(10, 20))).err
