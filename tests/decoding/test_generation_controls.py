"""Stop strings, banned words, a checkpoint's settings, several outputs and resuming, on both back ends."""

import json
import shutil
import subprocess
import sys

import pytest
import torch
from samples import LEARNED, ROOT

from myt5_hf import (
    BannedWordsLogitsProcessor,
    MyT5Error,
    MyT5Tokenizer,
    StopStringsCriteria,
    ValidCodesLogitsProcessor,
    generate,
    load_model,
)
from myt5_hf.decoding import texts as texts_module

TEXTS, TARGETS = list(LEARNED), list(LEARNED.values())
pytestmark = pytest.mark.slow  # the model is trained first


@pytest.fixture(params=["learned", "exported"])
def folder(request):
    return request.getfixturevalue(request.param)


@pytest.mark.parametrize("num_beams", [1, 3])
def test_an_output_ends_with_its_first_stop_string(folder, tok, num_beams):
    found = generate(load_model(folder), tok, TEXTS, stop_strings=["ń d", "ρισ", "dob"], num_beams=num_beams)
    assert found == ["Dzień d", "Ευχαρισ", "Witaj"]


def test_streaming_shows_nothing_past_a_stop_string(folder, cli):
    assert cli("generate", folder, "Good morning", "--stream", "--stop", "ień").out == "Dzień\n"


def test_stop_strings_in_model_generate(learned, tok):
    batch = tok(TEXTS, padding=True, return_tensors="pt")
    ids = load_model(learned).generate(**batch, stopping_criteria=[StopStringsCriteria(tok, [" ", "χα"])])
    assert tok.batch_decode(ids, skip_special_tokens=True) == ["Dzień ", "Ευχα", "Witaj"]


@pytest.mark.filterwarnings("ignore:CTranslate2 cannot be restricted")
@pytest.mark.parametrize("num_beams", [1, 2])
def test_no_output_holds_a_banned_word(folder, tok, num_beams):
    model, banned = load_model(folder), ["dobry", "Ευ"]
    found = generate(model, tok, TEXTS, banned_words=banned, num_beams=num_beams, max_new_tokens=30)
    assert not any(word in text for word in banned for text in found)
    assert found[2] == "Witaj"


def is_let_through(processor, ids):
    rows = (torch.tensor([[0, *ids[:end]]]) for end in range(len(ids)))
    return all(processor(row, torch.zeros(1, 384))[0, token] == 0 for row, token in zip(rows, ids, strict=True))


@pytest.mark.parametrize("word", ["the", "water", "People", "między", "και", "ప్రపంచ", "中国"])
def test_a_word_is_banned_whatever_its_neighbours_make_of_its_ids(word):
    tok = MyT5Tokenizer()
    processor = BannedWordsLogitsProcessor(tok, [word])
    for text in (word, f"in {word} of", f"({word}).", f"a{word}s", f"{word}{word}"):
        assert not is_let_through(processor, tok.encode(text))
    assert not is_let_through(processor, [token for letter in word for token in tok.encode(letter)[:-1]])
    for text in (word[:-1], f"in {word[1:]} of", f"{word[:-1]} {word[-1]}"):
        assert is_let_through(processor, tok.encode(text))


def test_banned_words_in_model_generate(learned, tok):
    model = load_model(learned)

    def output(word):
        processors = [BannedWordsLogitsProcessor(tok, word), ValidCodesLogitsProcessor(tok)]
        ids = model.generate(**tok("Hello", return_tensors="pt"), logits_processor=processors, max_length=20)
        return tok.decode(ids[0], skip_special_tokens=True)

    assert output("Wita!") == output("wit") == "Witaj"  # only the whole text counts, in its own case
    changed = output("taj")
    assert changed.startswith("Wita") and "taj" not in changed


@pytest.mark.filterwarnings("ignore:with min_new_tokens", "ignore:CTranslate2 cannot be restricted")
def test_a_checkpoints_settings_count_only_when_asked_for(folder, tok, tmp_path, cli):
    copy = shutil.copytree(folder, tmp_path / "copy")
    stored = json.loads((copy / "generation_config.json").read_text())
    stored |= {"num_beams": 3, "num_return_sequences": 2, "min_new_tokens": 12, "max_length": 20}
    (copy / "generation_config.json").write_text(json.dumps(stored))
    model = load_model(copy)
    assert generate(model, tok, "Hello") == generate(model, tok, "Hello", num_beams=2) == "Witaj"
    found = generate(model, tok, "Hello", checkpoint_settings=True)
    assert len(found) == 2
    assert found[0].text != "Witaj"
    assert cli("generate", copy, "Hello").out == "Witaj\n"
    assert len(cli("generate", copy, "Hello", "--checkpoint-settings").out.splitlines()) == 2


@pytest.mark.filterwarnings("ignore:.*were cut", "ignore:.*was cut", "ignore:with min_new_tokens")
@pytest.mark.parametrize("num_beams", [1, 2])
@pytest.mark.parametrize("stored", [{"min_new_tokens": 12}, {"min_length": 13}, {"no_repeat_ngram_size": 1}])
def test_a_checkpoints_penalties_count_only_when_asked_for(folder, tok, num_beams, stored):
    model = load_model(folder)
    model.generation_config.update(**stored)
    settings = {"num_beams": num_beams, "max_new_tokens": 24}
    assert generate(model, tok, TEXTS, **settings) == TARGETS
    assert generate(model, tok, TEXTS, checkpoint_settings=True, **settings) != TARGETS


@pytest.mark.parametrize(
    "stored", [{"forced_bos_token_id": 100}, {"suppress_tokens": [100]}, {"bad_words_ids": [[100]]}]
)
def test_what_only_transformers_knows_is_left_out_of_beam_search_and_named(learned, tok, stored):
    model = load_model(learned)
    model.generation_config.update(**stored)
    assert generate(model, tok, "Hello", num_beams=2) == "Witaj"
    with pytest.warns(UserWarning, match=f"honours {next(iter(stored))}$"):
        assert generate(model, tok, "Hello", num_beams=2, checkpoint_settings=True) == "Witaj"


@pytest.mark.filterwarnings("error")
def test_the_defaults_that_the_trainer_saves_get_no_warning(learned, tok):
    model = load_model(learned)
    defaults = model.generation_config._get_default_generation_params()
    model.generation_config.update(**defaults, defaults_only=True)
    model.generation_config.dropout_rate = 0.1
    assert generate(model, tok, "Hello", checkpoint_settings=True) == "Witaj"


@pytest.mark.parametrize("settings", [{}, {"num_beams": 3, "num_return_sequences": 3}])
def test_a_score_is_the_mean_log_probability(folder, learned, tok, settings):
    model, reference = load_model(folder), load_model(learned)
    outputs = generate(model, tok, TEXTS, with_scores=True, constrained=False, **settings)
    for text, found in zip(TEXTS, outputs, strict=True):
        assert len(found) == settings.get("num_beams", 1)
        assert [candidate.score for candidate in found] == sorted((c.score for c in found), reverse=True)
        loss = reference(**tok([text], text_target=[found[0].text], return_tensors="pt")).loss.item()
        assert found[0].score == pytest.approx(-loss, rel=1e-3)


@pytest.mark.filterwarnings("ignore:CTranslate2 cannot be restricted")
def test_several_samples_with_scores_from_the_command(folder, cli):
    options = ["--sample", "--temperature", 4, "-n", 5, "--max-new-tokens", 12, "--json"]
    row = json.loads(cli("generate", folder, "Hello", *options).out)
    assert len(row["candidates"]) == 5
    assert len({candidate["text"] for candidate in row["candidates"]}) > 1
    assert {"text": row["prediction"], "score": row["score"]} == row["candidates"][0]


@pytest.mark.parametrize("settings", [{"num_return_sequences": 2}, {"stop_strings": [""]}, {"length_penalty": 2.0}])
def test_settings_that_cannot_hold_are_refused(learned, tok, settings):
    with pytest.raises(MyT5Error):
        generate(load_model(learned), tok, "Hello", **settings)


KILLED_AT_THE_FIFTH = """
import os, sys
from myt5_hf.cli.main import main
from myt5_hf.decoding.progress_file import ProgressFile
note, seen = ProgressFile.note, []
ProgressFile.note = lambda *args: os.kill(os.getpid(), 9) if len(seen) == 4 else seen.append(note(*args))
main(sys.argv[1:])
"""


def test_an_interrupted_run_resumes_where_it_stopped(exported, tmp_path, cli, monkeypatch):
    (tmp_path / "in.txt").write_text("\n".join(TEXTS * 3))
    arguments = ["generate", str(exported), "-i", str(tmp_path / "in.txt"), "-o", str(tmp_path / "out.txt")]
    assert subprocess.run([sys.executable, "-c", KILLED_AT_THE_FIFTH, *arguments], cwd=ROOT).returncode == -9
    with open(tmp_path / ".out.txt.progress", "a") as progress:
        progress.write('["cut off')
    cli(*arguments, "--resume", "--num-beams", 2, fails="num_beams")
    asked, each = [], texts_module.generate_each
    monkeypatch.setattr(texts_module, "generate_each", lambda *args: asked.extend(args[2]) or each(*args))
    assert "after the 4 outputs" in cli(*arguments).err
    assert len(asked) == 5
    assert (tmp_path / "out.txt").read_text("utf-8").splitlines() == TARGETS * 3
    assert sorted(path.name for path in tmp_path.iterdir()) == ["in.txt", "out.txt"]
