"""Long inputs: attention in blocks, the limits on length, and batches that do not fit into memory."""

import json
import warnings

import peft
import pytest
import torch
from samples import LEARNED
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers import MT5Config, MT5ForConditionalGeneration

from myt5_hf import MyT5Error, MyT5Tokenizer, create_model, evaluate, generate, load_model
from myt5_hf.decoding import encoder, exported
from myt5_hf.decoding import texts as texts_module
from myt5_hf.decoding.settings import Hypothesis
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.checkpoint import update_record

NARROW = {"d_model": 16, "d_ff": 16, "d_kv": 8, "num_heads": 2, "num_layers": 2, "num_decoder_layers": 1}


class LargestTensor(TorchDispatchMode):
    """Notes the most memory that the result of an operation holds. A view counts as what it looks into."""

    bytes = 0

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        for tensor in tree_leaves(result):
            if isinstance(tensor, torch.Tensor):
                self.bytes = max(self.bytes, tensor.untyped_storage().nbytes())
        return result


def with_hook(model):
    model.encoder.block[1].layer[0].register_forward_hook(lambda _, inputs, found: (found[0] * 2, *found[1:]))
    return model


def with_prompts(model):
    config = peft.PromptTuningConfig(task_type="SEQ_2_SEQ_LM", num_virtual_tokens=3)
    return peft.get_peft_model(model, config)


@pytest.fixture
def model(maps_file):
    torch.manual_seed(0)
    return create_model("tiny", maps_file, **NARROW).eval()


@pytest.fixture
def echo(monkeypatch):
    """Replaces the back end by one that repeats the start of its inputs. It lists the sizes of the batches."""
    sizes = []

    def run(rows, stream):
        sizes.append(len(rows))
        if sum(map(len, rows)) > run.room:
            raise run.error
        return [[Hypothesis(row[:9], None)] for row in rows]

    run.room = 1 << 20
    run.sizes = sizes
    monkeypatch.setattr(texts_module, "_runner_for", lambda *_: run)
    return run


@pytest.mark.parametrize("kind", ["myt5", "mt5", "eager"])
@torch.inference_mode()
def test_blocks_give_the_states_of_the_models_own_layers(model, monkeypatch, kind):
    if kind == "mt5":
        model = MT5ForConditionalGeneration(MT5Config(vocab_size=384, **NARROW)).eval()
    if kind == "eager":
        model.encoder.config._attn_implementation = "eager"
    model.encoder.block[0].layer[0].SelfAttention.relative_attention_bias.weight.normal_(0, 3)
    rows = [torch.randint(3, 259, (length,)).tolist() for length in (301, 1, 140)]
    ids, mask = pad_rows(rows, 0)
    expected = model.encoder(ids, mask)[0]

    monkeypatch.setattr(encoder, "_BLOCK_SCORES", 10_000)
    monkeypatch.setattr(encoder, "_CPU_TOKENS", 100)
    torch.testing.assert_close(encoder.encode(model, rows), expected[mask == 1], atol=1e-4, rtol=1e-4)
    with encoder.attention_in_blocks(model, 301):
        found = model.encoder(ids, mask)[0]
    torch.testing.assert_close(found[mask == 1], expected[mask == 1], atol=1e-4, rtol=1e-4)
    assert torch.equal(model.encoder(ids, mask)[0], expected)  # the model is as it was


@pytest.mark.parametrize("num_beams", [1, 2])
@pytest.mark.parametrize("change", [lambda model: model, with_hook, with_prompts], ids=["plain", "hook", "prompts"])
@pytest.mark.slow
def test_no_tensor_grows_with_the_square_of_the_length(model, tok, monkeypatch, change, num_beams):
    model = change(model)
    texts = ["1234567890" * 100, "987" * 310]
    options = {"num_beams": num_beams, "max_new_tokens": 2, "with_scores": True, "warn": False}
    expected = generate(model, tok, texts, **options)

    monkeypatch.setattr(encoder, "_BLOCK_SCORES", 100_000)
    with LargestTensor() as largest:
        found = generate(model, tok, texts, **options)
    assert 0 < largest.bytes < 1000**2  # a square of even one byte for each pair of tokens
    assert found == [[(best.text, pytest.approx(best.score, abs=1e-4))] for (best,) in expected]


def test_an_input_above_the_limit_is_refused_before_any_is_run(cli, checkpoint, echo, tmp_path):
    (tmp_path / "in.txt").write_text("short\n" + "1" * 100_000)
    command = ["generate", checkpoint, "-i", tmp_path / "in.txt"]
    cli(*command, fails="input 2 has 100,001 tokens, and the limit is 16,384; cut it into pieces with --chunk N")
    assert not echo.sizes
    assert "usually trained on" in cli(*command, "--input-limit", 100_001).err
    cli("infill", checkpoint, "1" * 20_000 + "<extra_id_0>", fails="the limit is 16,384; shorten it")


def test_evaluation_refuses_a_long_input_before_its_first_language(model, tok, echo):
    data = {"de": [("1", "1")], "fr": [("1", "1"), ("1" * 99, "1")]}
    with pytest.raises(MyT5Error, match="fr: input 2 has 100 tokens, and the limit is 99"):
        evaluate(model, data, tokenizer=tok, task="pairs", generation={"input_limit": 99})
    assert not echo.sizes


@pytest.mark.parametrize(
    ("entries", "length"),
    [
        ({}, 1024),
        ({"input_length": 128}, 128),
        ({"input_length": 128, "finetuning": {"longest_input": 2000}}, 2000),
        ({"n_positions": 512}, 512),
    ],
)
def test_an_input_longer_than_in_training_gets_a_warning(model, tok, echo, entries, length):
    update_record(model.config, **entries)
    model.config.n_positions = entries.get("n_positions")
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        generate(model, tok, "1" * (length - 1))
        generate(model, tok, "1" * 3000, chunk=length)
    with pytest.warns(UserWarning, match=f"longer than the {length:,} tokens.*--chunk"):
        generate(model, tok, "1" * length)


def test_pieces_longer_than_in_training_get_a_warning_however_short(model, tok, echo):
    update_record(model.config, finetuning={"longest_input": 10})
    with pytest.warns(UserWarning, match="--chunk 10 "):
        generate(model, tok, "1234 5678 9012 3456", chunk=30)


@pytest.mark.slow
def test_fine_tuning_records_its_longest_input(learned, tok):
    record = json.loads((learned / "config.json").read_text())["myt5_hf"]
    assert record["finetuning"]["longest_input"] == max(map(len, tok(list(LEARNED)).input_ids))


@pytest.mark.slow
def test_an_export_has_a_lower_limit_and_splits_batches_of_long_inputs(request, monkeypatch):
    folder = request.getfixturevalue("exported")
    model = load_model(folder)
    tok = MyT5Tokenizer.from_pretrained(folder)
    with pytest.raises(MyT5Error, match="4,097 tokens, and the limit is 4,096"):
        generate(model, tok, "1" * 4096)

    stops = [target[3:6] for target in LEARNED.values()]
    expected = generate(model, tok, list(LEARNED), stop_strings=stops)
    monkeypatch.setattr(exported, "EXPORT_INPUT_LIMIT", 1)
    assert generate(model, tok, list(LEARNED), stop_strings=stops) == expected


def failed_allocation():
    with pytest.raises(RuntimeError) as caught:
        torch.empty(1 << 60, dtype=torch.uint8)
    return caught.value


@pytest.mark.parametrize("error", [failed_allocation, torch.OutOfMemoryError, MemoryError])
def test_a_batch_that_does_not_fit_is_halved(model, tok, echo, monkeypatch, error):
    monkeypatch.setattr("gc.collect", lambda: 0)  # it takes half a second each time
    echo.error = error()
    echo.room = 20
    texts = [f"{number:08}" for number in range(8)] + ["1", "2", "3"]
    with pytest.warns(UserWarning, match="the memory ran out") as said:
        assert generate(model, tok, texts) == texts
    assert "a batch of 11 texts, so the batch is halved to 5" in str(said[0].message)
    assert echo.sizes == [11, 5, 2, 2, 2, 2, 3]

    with (
        pytest.warns(UserWarning, match="halved to 1"),
        pytest.raises(MyT5Error, match="the memory ran out for input 2 alone, which has 31 tokens"),
    ):
        generate(model, tok, ["1", "1" * 30])


def test_another_error_is_not_taken_for_a_lack_of_memory(model, tok, echo):
    echo.error = RuntimeError("an illegal memory access")
    echo.room = 0
    with pytest.raises(RuntimeError, match="illegal"):
        generate(model, tok, ["1", "2"])
    assert echo.sizes == [2]
