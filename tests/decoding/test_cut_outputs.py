"""An output that reaches the limit is a prefix of the whole one, and the user is told."""

import json
import unicodedata

import pytest
import torch
from samples import LEARNED, write_json_lines

from myt5_hf import MyT5IteratorStreamer, MyT5Tokenizer, generate, load_model
from myt5_hf.decoding.decoders import DirectDecoder
from myt5_hf.decoding.progress_file import ProgressFile
from myt5_hf.decoding.search import Search
from myt5_hf.decoding.settings import Candidate, CutText

TEXTS, TARGETS = list(LEARNED), list(LEARNED.values())
# Model-written: capitals, stacked accents, Hangul, a four-byte character, and codes of each length.
HARD = "The Ọ̀yọ́ καλημέρα 한국 😀 WORLDÉ worldé"


class Pieces(list):
    """A streamer of text."""

    show = list.append

    def end(self):
        pass


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["coded", "spelled", "nfd"])
def test_every_cut_is_a_prefix_and_loses_at_most_the_last_unit(checkpoint, monkeypatch, kind):
    model, tok = load_model(checkpoint), MyT5Tokenizer(spelled=kind == "spelled")
    form = "nfd" if kind == "nfd" else "none"
    whole = unicodedata.normalize("NFC", HARD)
    ids = tok.encode(unicodedata.normalize("NFD", HARD) if kind == "nfd" else whole)
    monkeypatch.setattr(DirectDecoder, "logits", lambda _, tokens, __: torch.zeros(1, len(tokens[0]), 384))
    monkeypatch.setattr(Search, "_choose", lambda _, outputs, *__: [ids[len(one.ids)] for one in outputs])

    for limit in range(1, len(ids) + 1):
        settings = {"max_new_tokens": limit, "normalise": form, "warn": False}
        pieces, of_ids = Pieces(), MyT5IteratorStreamer(tok, skip_special_tokens=True, errors="strict")
        (found,) = generate(model, tok, "x", pieces, with_scores=True, **settings)
        generate(model, tok, "x", of_ids, **settings)
        assert "".join(pieces) == "".join(of_ids) == found.text
        assert whole.startswith(found.text)
        assert len(found.text) >= len(unicodedata.normalize("NFC", tok.decode(ids[:limit][: len(ids) - 1]))) - 1
        assert found.cut == (limit < len(ids) - 1) == (found.text != whole)


@pytest.mark.slow
@pytest.mark.parametrize("folder", ["learned", "exported"])
@pytest.mark.parametrize("settings", [{}, {"draft": False}, {"num_beams": 2}], ids=str)
def test_a_trained_model_invents_no_end(request, tok, folder, settings):
    model = load_model(request.getfixturevalue(folder))
    lengths = [len(tok.encode(target)) - 1 for target in TARGETS]
    for limit in range(1, max(lengths) + 1):
        found = generate(model, tok, TEXTS, max_new_tokens=limit, with_scores=True, warn=False, **settings)
        for (best,), target, length in zip(found, TARGETS, lengths, strict=True):
            assert target.startswith(best.text)
            assert best.cut == (limit < length)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_only_a_cut_output_gets_a_warning(learned, tok):
    model = load_model(learned)
    limit = len(tok.encode("Witaj")) - 1
    assert generate(model, tok, "Hello", max_new_tokens=limit) == "Witaj"
    assert generate(model, tok, "Hello", max_new_tokens=limit - 1, stop_strings="ta") == "Wita"
    with pytest.warns(UserWarning, match=f"2 of 3 outputs were cut at the limit of {limit} tokens"):
        generate(model, tok, TEXTS, max_new_tokens=limit)


@pytest.mark.slow
def test_the_commands_count_and_mark_cut_outputs(cli, learned, tok, tmp_path):
    data = write_json_lines(tmp_path / "test.jsonl", [{"input": a, "target": b} for a, b in LEARNED.items()])
    limit = ["--max-new-tokens", len(tok.encode("Witaj"))]
    generated = cli("generate", learned, "-i", data, "--json", *limit)
    arguments = ["--task", "pairs", "--model", learned, "--data", data, "--predictions", tmp_path / "out"]
    evaluated = cli("evaluate", *arguments, "--json", *limit)

    for said in (generated.err, evaluated.err):
        assert said.count("2 of 3 outputs were cut") == said.count("--max-new-tokens") == 1
    for lines in (generated.out, next((tmp_path / "out").rglob("*.jsonl")).read_text("utf-8")):
        assert [json.loads(line).get("cut") for line in lines.splitlines()] == [True, True, None]
    result = json.loads(evaluated.out)
    assert result["cut_outputs"] == result["languages"][0]["cut_outputs"] == 2
    assert "1 of 1 outputs was cut" in cli("generate", learned, TEXTS[0], "--stream", *limit).err


@pytest.mark.filterwarnings("ignore:resuming after")
def test_a_resumed_run_knows_which_outputs_were_cut(tmp_path):
    ProgressFile(tmp_path / "out", {}, False).note(0, "x", [Candidate("a", -1), Candidate(CutText("b"), -2)])
    recalled = ProgressFile(tmp_path / "out", {}, True).recall(0, "x")
    assert [(one.text, one.cut) for one in recalled] == [("a", False), ("b", True)]
