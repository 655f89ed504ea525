"""Batching, valid codes, the command and filling gaps, on a random model."""

import io
import json
import sys

import pytest
import torch
from hypothesis import given
from samples import ALL_SENTENCES, texts
from transformers import ByT5Tokenizer

from myt5_hf import MyT5Error, MyT5Tokenizer, ValidCodesLogitsProcessor, generate, load_model
from myt5_hf.decoding import infill as infill_module
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import generate_ids
from myt5_hf.model.checkpoint import update_record

pytestmark = pytest.mark.filterwarnings("ignore:.* cut at the limit")  # a random model never ends


@pytest.fixture
def model(checkpoint):
    return load_model(checkpoint)


class EndsOnFours:
    """Makes a random model finish its rows at different steps."""

    def __call__(self, input_ids, scores):
        scores[(input_ids[:, -1] % 4 == 0) & (input_ids[:, -1] > 0), 1] = 1e4
        return scores


@pytest.mark.parametrize("num_beams", [1, 2])
@pytest.mark.slow
def test_batched_output_equals_transformers_own_in_input_order(model, tok, num_beams):
    inputs, expected = tok(ALL_SENTENCES).input_ids, []
    for row in inputs:
        options = {"max_new_tokens": 12, "num_beams": num_beams, "logits_processor": [EndsOnFours()]}
        expected.append(
            [token for token in model.generate(torch.tensor([row]), **options)[0, 1:].tolist() if token != 1]
        )
    assert len(set(map(len, expected))) > 1
    assert generate_ids(model, inputs, GenerationSettings(12, num_beams, batch_size=5), [EndsOnFours()]) == expected


def assert_random_walks_decode(tokenizer, decode):
    torch.manual_seed(0)
    processor, rows = ValidCodesLogitsProcessor(tokenizer, 41), torch.zeros(200, 1, dtype=torch.long)
    for _ in range(41):
        scores = torch.rand(200, 384)
        scores[:, 259:] -= 0.02
        scores[:, 0x41 + 3 : 0x5B + 3] += 0.1
        rows = torch.cat([rows, processor(rows, scores).argmax(-1, keepdim=True)], dim=1)
    assert all(decode(row) for row in rows)


@pytest.mark.slow
@pytest.mark.parametrize("maps", ["maps_file", "released_file", "bundled"])
def test_random_choices_among_allowed_ids_decode_strictly(request, maps):
    tokenizer = MyT5Tokenizer(None if maps == "bundled" else request.getfixturevalue(maps))
    assert_random_walks_decode(tokenizer, lambda row: tokenizer.decode(row, errors="strict"))


def test_byt5_is_restricted_to_utf8():
    assert_random_walks_decode(
        ByT5Tokenizer(), lambda row: bytes(i - 3 if 3 <= i < 259 else 32 for i in row.tolist()).decode()
    )


@pytest.fixture(scope="module")
def shared_tokenizer(maps_file):
    return MyT5Tokenizer(maps_file)


@pytest.mark.slow
@given(texts | texts.map(lambda text: text + "Five"))
def test_real_text_is_never_forbidden(shared_tokenizer, text):
    ids, processor = [0, *shared_tokenizer.encode(text)], ValidCodesLogitsProcessor(shared_tokenizer)
    for end in range(1, len(ids)):
        assert processor(torch.tensor([ids[:end]]), torch.zeros(1, 384))[0, ids[end]] == 0


@pytest.mark.parametrize("options", [{"do_sample": True, "temperature": 3.0}, {"num_beams": 3}])
@pytest.mark.slow
def test_the_processor_works_in_plain_generate(model, tok, options):
    batch = tok(ALL_SENTENCES, padding=True, return_tensors="pt")
    ids = model.generate(**batch, max_new_tokens=15, logits_processor=[ValidCodesLogitsProcessor(tok, 15)], **options)
    assert len(tok.batch_decode(ids, errors="strict")) == len(ALL_SENTENCES)


@pytest.mark.slow
def test_the_command_takes_an_argument_a_file_or_a_pipe(cli, checkpoint, model, tok, tmp_path, monkeypatch):
    expected = generate(model, tok, ALL_SENTENCES[:3], max_new_tokens=8)
    content = "\n".join(ALL_SENTENCES[:3]).encode()
    (tmp_path / "in.txt").write_bytes(content)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))

    def predictions(*arguments):
        lines = cli("generate", checkpoint, *arguments, "--max-new-tokens", 8, "--json").out.split("\n")[:-1]
        return [json.loads(line)["prediction"] for line in lines]

    assert predictions() == predictions("--input", tmp_path / "in.txt") == expected
    assert predictions(ALL_SENTENCES[0]) == expected[:1]
    assert cli("generate", checkpoint, ALL_SENTENCES[0], "--max-new-tokens", 8, "--stream").out == expected[0] + "\n"
    sampled = [predictions("x", "--sample", "--top-p", 0.9, "--top-k", 50, "--seed", seed) for seed in (1, 1, 2)]
    assert sampled[0] == sampled[1] != sampled[2]
    cli("generate", checkpoint, "x", "--stream", "--num-beams", 2, fails="cannot be streamed")
    cli("generate", checkpoint, "x", "--temperature", 0.5, fails="only when sampling")


@pytest.mark.parametrize(("record", "sentinels"), [({}, [258, 257]), ({"sentinels": "extra_ids"}, [259, 260])])
def test_infill_translates_gaps_to_the_checkpoints_sentinels(model, tok, monkeypatch, record, sentinels):
    update_record(model.config, **record)
    text = "1 <extra_id_0> 2<extra_id_1>"
    assert len(infill_module.infill(model, tok, text, max_new_tokens=10).fills) == 2

    def answer(_model, inputs, *_):
        assert inputs == [[52, 35, sentinels[0], 35, 53, sentinels[1], 1]]
        return [[sentinels[0], *tok.encode("Hello")[:-1], sentinels[1], 36]]

    monkeypatch.setattr(infill_module, "generate_ids", answer)
    assert infill_module.infill(model, tok, text) == ("1 Hello 2!", ["Hello", "!"])
    with pytest.raises(MyT5Error, match="and has 0"):
        infill_module.infill(model, tok, "no gap")


def test_streamed_text_cannot_steer_the_terminal(cli, checkpoint, tok, monkeypatch):
    ids = iter(tok.encode("a\x1b[2J\n"))
    monkeypatch.setattr("myt5_hf.decoding.search.Search._choose", lambda *_: [next(ids)])
    assert cli("generate", checkpoint, "x", "--stream").out == "a\\x1b[2J\\n\n"


def test_a_gap_in_an_input_and_a_prefix_that_was_never_trained_get_a_warning(cli, checkpoint):
    def said(*arguments):
        return cli("generate", checkpoint, *arguments, "--max-new-tokens", 1).err

    assert "<extra_id_3> in an input is read as plain text" in said("a <extra_id_3>")
    assert "may ignore the 'translate to de: '" in said("a", "--target-language", "de")
    assert "plain text" not in said("a") and "may ignore" not in said("a")
