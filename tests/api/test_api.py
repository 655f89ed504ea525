import json
import os
import pickle
import signal
from typing import get_args, get_origin, get_type_hints

import datasets
import pandas as pd
import pytest
from samples import LEARNED, SENTENCES, largest_difference, python

import myt5_hf
from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.api.results import Result
from myt5_hf.pretraining import run

PAIRS = list(LEARNED.items())
ROWS = [{"input": text, "target": target} for text, target in PAIRS]


def fits(value, hint):
    origin, parts = get_origin(hint), get_args(hint)
    if origin in (list, dict):
        return isinstance(value, origin) and all(
            fits(v, parts[-1]) for v in (value.values() if origin is dict else value)
        )
    if parts:
        return any(fits(value, part) for part in parts)
    if not isinstance(value, (int, float) if hint is float else hint):
        return False
    return not issubclass(hint, Result) or all(
        fits(getattr(value, key), kind) for key, kind in get_type_hints(hint).items()
    )


def checked(result):
    """It is what its class declares, and still the dict that the command prints."""
    assert fits(result, type(result)) and json.loads(json.dumps(result)) == result == pickle.loads(pickle.dumps(result))
    return result


@pytest.mark.parametrize(
    "data",
    [
        PAIRS,
        ROWS,
        iter(PAIRS),
        pd.DataFrame(ROWS),
        datasets.Dataset.from_list(ROWS),
        datasets.Dataset.from_list(ROWS).to_iterable_dataset(),
        datasets.Dataset.from_dict({"a": list(LEARNED)}).with_transform(
            lambda rows: {"input": rows["a"], "target": [LEARNED[text] for text in rows["a"]]}
        ),
        datasets.DatasetDict(train=datasets.Dataset.from_list(ROWS[:1]), test=datasets.Dataset.from_list(ROWS)),
        {"train": {"default": PAIRS[:1]}, "test": {"default": PAIRS}},
    ],
    ids=lambda data: type(data).__name__,
)
@pytest.mark.slow
def test_examples_in_any_container_are_read_alike(learned, data):
    result = checked(myt5_hf.evaluate(learned, data))
    assert (result.score, result["score"], result.predictions) == (100, 100, {"default": list(LEARNED.values())})


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (["Good morning"], "item 0 of .* is 'Good morning', and not a pair"),
        ({"input": ["ab"], "target": ["cd"]}, "not a pair"),
        ([("a", "b"), ("c", None)], r"^given.default.jsonl, line 2"),
        ({"../up": PAIRS}, "cannot name a split or a language"),
        ([], "no examples"),
        ({}, "empty"),
    ],
)
def test_bad_examples_are_named(learned, data, cause):
    with pytest.raises(MyT5Error, match=cause):
        myt5_hf.evaluate(learned, data)


@pytest.mark.slow
def test_a_loaded_model_is_measured_without_dropout_and_left_as_it_was(learned):
    model, tokenizer = myt5_hf.load_model(learned, dropout_rate=0.5).train(), MyT5Tokenizer.from_pretrained(learned)
    loaded = checked(myt5_hf.bpeb(model, SENTENCES, tokenizer=tokenizer, cache=False))
    assert loaded.mean == myt5_hf.bpeb(learned, SENTENCES, cache=False).mean and model.encoder.training
    assert myt5_hf.evaluate(model, PAIRS, tokenizer=tokenizer).score == 100
    for wrong, cause in (({}, "needs its tokenizer"), ({"tokenizer": MyT5Tokenizer()}, "trained on the inventory")):
        with pytest.raises(MyT5Error, match=cause):
            myt5_hf.evaluate(model, PAIRS, **wrong)
    with pytest.raises(TypeError, match="num_beams"):
        myt5_hf.evaluate(learned, PAIRS, num_beams=2)


def test_scores_of_texts_answers_and_class_labels():
    assert checked(myt5_hf.score(iter(["Kano"]), [["Lagos", "Kano"]], task="qa_in_lang")).score == 100
    tags = datasets.List(datasets.ClassLabel(names=["O", "B-LOC"]))
    gold = datasets.Dataset.from_dict({"tokens": [["in", "Kano"]], "ner_tags": [[0, 1]]}).cast_column("ner_tags", tags)
    assert myt5_hf.score(["LOC: Kano"], gold, task="ner").score == 100
    table = datasets.Dataset.from_list(ROWS)
    assert myt5_hf.score(table["target"], table["target"]).score == myt5_hf.score(table["target"], table).score == 100
    for predictions, cause in (([None], "item 0 of the predictions"), (pd.DataFrame({"a": ["b"]}), "list of texts")):
        with pytest.raises(MyT5Error, match=cause):
            myt5_hf.score(predictions, ["a"])


@pytest.mark.slow
def test_parity_in_memory_is_the_commands_and_needs_no_torch(cli, parallel_folder, maps_file):
    expected = json.loads(cli("parity", "--flores", parallel_folder, "--byte-maps", maps_file, "--json").out)
    for data in (parallel_folder, SENTENCES, datasets.Dataset.from_dict(SENTENCES), pd.DataFrame(SENTENCES)):
        assert checked(myt5_hf.parity(data, byte_maps=maps_file)) == expected
    with pytest.raises(MyT5Error, match="en has 2, de has 1"):
        myt5_hf.parity({"en": ["a", "b"], "de": ["c"]})
    code = "import sys, myt5_hf as m; m.parity({'en': ['a']}); m.score(['a'], ['a']); m.build_inventory; m.finetune\n"
    assert python(code + "print({'torch'} & set(sys.modules))") == "set()"


@pytest.mark.slow
def test_runs_of_any_precision_follow_each_other_and_resume_from_memory(corpus, maps_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    texts = {file.stem: file.read_text(encoding="utf-8").splitlines() for file in corpus.iterdir()}
    common = {"recipe": {"base": "debug", "steps": 4}, "byte_maps": maps_file}
    checked(myt5_hf.pretrain(data=texts, output="whole", **common))
    myt5_hf.pretrain(data=corpus, output="half-precision", settings={"run.precision": "bf16"}, max_steps=1, **common)
    tuned = myt5_hf.finetune("whole", {"train": PAIRS, "dev": PAIRS}, output="tuned", recipe="tiny", max_steps=1)
    assert checked(tuned).examples == 3
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt, match="after step 1"):
        step = run.train_step
        patch.setattr(run, "train_step", lambda *args, **kw: os.kill(os.getpid(), signal.SIGINT) or step(*args, **kw))
        myt5_hf.pretrain(data=texts, output="broken", **common)
    myt5_hf.pretrain(data=texts, output="broken", resume=True, **common)
    assert largest_difference(tmp_path / "whole", tmp_path / "broken") == 0
    with pytest.raises(MyT5Error, match=r"unknown setting optimiser\.rate"):
        myt5_hf.pretrain(data=texts, output="other", settings={"optimiser.rate": 1}, **common)


@pytest.mark.slow
def test_an_inventory_from_memory_is_the_one_from_files(cli, corpus, maps_file, tmp_path):
    texts = {file.stem: file.read_text(encoding="utf-8").splitlines() for file in sorted(corpus.iterdir())}
    built = checked(myt5_hf.build_inventory(texts, output=tmp_path / "mine.json"))
    printed = cli("inventory", "build", "--data", corpus, "--name", "mine", "-o", tmp_path / "b.json", "--json").out
    assert built == json.loads(printed) and built.languages == sorted(SENTENCES)
    more = myt5_hf.build_inventory(
        texts["tel_Telu"], output=tmp_path / "more.json", extend=maps_file, check_on=SENTENCES
    )
    assert [row.language for row in checked(more).changed if row.change_pct < -20] == ["tel_Telu"]
    cli("inventory", "build", "-o", tmp_path / "c.json", fails="--data")
    cli("inventory", "build", "--data", corpus, "-o", tmp_path / "myte-wide-v1.json", fails="a released inventory")
