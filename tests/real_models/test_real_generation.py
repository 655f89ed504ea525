"""Trained T5 models from the Hub give the outputs of plain transformers, in torch and as exports."""

import json
from types import SimpleNamespace

import pytest
from samples import write_json_lines
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer

from myt5_hf import generate, load_model
from myt5_hf.cli.main import main
from myt5_hf.decoding.infill import infill
from myt5_hf.model.loading import load_tokenizer

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:.* cut at the limit")]

# Model-written.
TEXTS = [
    "translate English to German: The house is wonderful.",
    "translate English to French: Where is the small boat?",
    ".",
]
LIMIT = 16


@pytest.fixture(scope="module", params=["google-t5/t5-small", "google/flan-t5-small"])
def real(request, real_model, tmp_path_factory):
    folder = real_model(request.param)
    served = tmp_path_factory.mktemp("real") / "served"
    assert main(["export", str(folder), str(served)]) == 0
    return SimpleNamespace(
        folder=folder,
        model=load_model(folder),
        export=load_model(served),
        tokenizer=load_tokenizer(folder),
        plain=AutoModelForSeq2SeqLM.from_pretrained(folder),
        plain_tokenizer=AutoTokenizer.from_pretrained(folder),
    )


def plain_ids(real, texts, **settings):
    batch = real.plain_tokenizer(texts, padding=True, return_tensors="pt")
    return real.plain.generate(**batch, max_new_tokens=LIMIT, **settings)


@pytest.mark.parametrize("num_beams", [1, 4])
def test_torch_and_the_export_give_the_outputs_of_transformers(real, num_beams):
    settings = {"num_beams": num_beams, "num_return_sequences": num_beams}
    expected = real.plain_tokenizer.batch_decode(plain_ids(real, TEXTS, **settings), skip_special_tokens=True)
    assert "Haus" in expected[0]
    for model in (real.model, real.export):
        found = generate(model, real.tokenizer, TEXTS, max_new_tokens=LIMIT, with_scores=True, **settings)
        assert [one.text for candidates in found for one in candidates] == expected


@pytest.mark.parametrize("real", ["google/flan-t5-small"], indirect=True)
def test_beams_under_penalties_have_the_scores_of_transformers(real):
    settings = {"num_beams": 3, "num_return_sequences": 3, "length_penalty": 0.6, "repetition_penalty": 1.2}
    expected = plain_ids(real, TEXTS, return_dict_in_generate=True, output_scores=True, **settings)
    found = generate(real.model, real.tokenizer, TEXTS, max_new_tokens=LIMIT, **settings)
    scores = [one.score for candidates in found for one in candidates]
    assert scores == pytest.approx(expected.sequences_scores.tolist(), abs=1e-4)


def test_a_cut_output_is_a_prefix_and_is_streamed_as_it_is_returned(real):
    whole = generate(real.export, real.tokenizer, TEXTS[1])
    for model in (real.model, real.export):
        pieces = []
        streamer = SimpleNamespace(show=pieces.append, end=lambda: None)
        with pytest.warns(UserWarning, match="1 of 1 outputs was cut"):
            cut = generate(model, real.tokenizer, TEXTS[1], streamer, max_new_tokens=4)
        assert whole.startswith(cut) and cut == "".join(pieces) not in ("", whole)


@pytest.mark.parametrize("real", ["google-t5/t5-small"], indirect=True)
def test_gaps_are_filled_as_by_transformers(real):
    text = "The <extra_id_0> walks in <extra_id_1> park."
    written = real.plain_tokenizer.decode(plain_ids(real, [text])[0])
    expected = [written.split(f"<extra_id_{gap}>")[1].split("<extra_id")[0].strip() for gap in (0, 1)]
    assert all(expected)
    filled = infill(real.model, real.tokenizer, text, max_new_tokens=LIMIT)
    assert filled == (f"The {expected[0]} walks in {expected[1]} park.", expected)
    with pytest.warns(UserWarning, match="use `myt5 infill`"):
        generate(real.model, real.tokenizer, text, max_new_tokens=1)


def test_evaluate_counts_the_texts_with_unknown_characters(real_model, cli, tmp_path):
    records = [{"input": "Good morning", "target": "Ẹ káàárọ̀"}, {"input": "a boat", "target": "a boat"}]
    data = write_json_lines(tmp_path / "test.jsonl", records)
    arguments = ["--model", real_model("google/flan-t5-small"), "--task", "pairs", "--data", data, "--dtype", "fp32"]
    output = cli("evaluate", *arguments, "--max-new-tokens", 1, "-o", tmp_path / "result.json")
    unknown = json.loads((tmp_path / "result.json").read_text())["unknown_tokens"]
    assert (unknown["inputs"], unknown["targets"]) == (0, 1)
    assert 0 < unknown["best_score"] < 100
    assert "<unk> is in 0 inputs and 1 targets" in output.out and "<unk>" in output.err


def test_each_piece_of_a_document_is_translated_as_if_it_came_alone(real):
    prefix = "translate English to German: "
    sentences = ["The house is wonderful.", "Where is the small boat?", "Thank you!"]
    ids = plain_ids(real, [prefix + sentence for sentence in sentences])
    expected = real.plain_tokenizer.batch_decode(ids, skip_special_tokens=True)
    layout = "{}  {}\r\n\r\n{}\n"
    for model in (real.model, real.export):
        found = generate(model, real.tokenizer, layout.format(*sentences), chunk=14, prefix=prefix)
        assert found == layout.format(*expected)
