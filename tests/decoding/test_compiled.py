"""The decoder's pass in C, against transformers' layers in fp64."""

import copy
import platform
import random
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from transformers import T5Config, T5ForConditionalGeneration

from myt5_hf.decoding.compiled import MOST_TOKENS, compiled_product, instruction_set
from myt5_hf.decoding.decoders import DirectDecoder
from myt5_hf.decoding.projections import Projection

INSTRUCTION_SETS = {"AVX2": ["AVX2"], "AVX512": ["AVX2", "AVX512"]}.get(instruction_set(), [])
pytestmark = pytest.mark.skipif(
    sys.platform != "linux" or platform.machine() != "x86_64" or not INSTRUCTION_SETS,
    reason="the compiled decoder is for Linux on x86 with AVX2",
)
SIZES = {"vocab_size": 40, "d_model": 128, "d_ff": 1032, "d_kv": 8, "num_heads": 3, "num_layers": 2}


def t5(**changes):
    torch.manual_seed(0)
    config = T5Config(**SIZES | {"feed_forward_proj": "gated-gelu", "decoder_start_token_id": 0} | changes)
    model = T5ForConditionalGeneration(config).eval().requires_grad_(False)
    # New norms are all 1 and new biases are near 0, which would hide a mix-up.
    for name, weight in model.named_parameters():
        if "layer_norm" in name or "relative_attention_bias" in name:
            weight.uniform_(0.2, 2)
    return model


def true_logits(model, source, written):
    in_fp64 = copy.deepcopy(model).double()
    return in_fp64(input_ids=torch.tensor([source]), decoder_input_ids=torch.tensor([written])).logits[0].float()


def first_logits(model, sources=((5, 6, 1),), tokens=(0, 7, 8)):
    decoder = DirectDecoder(model)
    decoder.start(sources)
    return decoder.logits([list(tokens)] * len(sources), [0] * len(sources))


@pytest.fixture
def set_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


@pytest.mark.slow
@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize("seed", range(12))
def test_random_shapes_with_beams_and_drafts(monkeypatch, seed, instructions):
    monkeypatch.setattr("myt5_hf.decoding.compiled.instruction_set", lambda: instructions)
    rng = random.Random(seed)
    model = t5(
        d_model=rng.choice([8, 40, 136]),
        d_ff=rng.choice([8, 72, 2056]),
        d_kv=rng.choice([8, 24, 64]),
        num_heads=rng.randint(1, 3),
        feed_forward_proj=rng.choice(["relu", "gated-gelu"]),
        tie_word_embeddings=rng.choice([False, True]),
    )
    beams = rng.randint(1, 3)
    sources = [rng.choices(range(40), k=rng.choice([1, 7, 130, 300])) for _ in range(rng.randint(1, 3))]
    written = [rng.choices(range(40), k=200) for _ in range(len(sources) * beams)]
    expected = [true_logits(model, sources[row // beams], ids) for row, ids in enumerate(written)]

    decoder = DirectDecoder(model)
    assert decoder.compiled_pass.has_avx512 == (instructions == "AVX512")
    monkeypatch.delattr(DirectDecoder, "_pass_in_torch")
    decoder.start(sources, beams)
    starts = [0] * len(written)
    for step in range(8):
        count = min(rng.choice([1, 2, 5, 24]), MOST_TOKENS // len(starts))
        spans = [slice(start, start + count) for start in starts]
        found = decoder.logits([written[row][span] for row, span in enumerate(spans)], starts)
        wanted = torch.stack([expected[row][span] for row, span in enumerate(spans)])
        torch.testing.assert_close(found, wanted, rtol=0, atol=2e-5 * float(wanted.abs().max()))
        starts = [start + rng.randint(1, count) for start in starts]  # as if a part of each draft was wrong
        if step == 4:
            decoder.keep([0])
            starts = starts[:beams]


@pytest.mark.parametrize("name", ["SelfAttention.q", "EncDecAttention.q", "wi_0"])
def test_values_far_outside_the_range_of_exp(name):
    model = t5()
    for found_name, weight in model.decoder.named_parameters():
        if name in found_name:
            weight *= 300
    expected = true_logits(model, [5, 6, 1], [0, 7, 8])
    torch.testing.assert_close(first_logits(model)[0], expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("activation", ["relu", "gated-gelu"])
def test_a_nan_in_any_weight_reaches_the_logits(activation):
    model = t5(feed_forward_proj=activation, num_layers=1)
    for name, weight in model.decoder.named_parameters():
        before = weight.clone()
        weight[0] = torch.nan
        assert first_logits(model).isnan().any(), name
        weight.copy_(before)


def test_the_threads_do_not_change_a_result(set_threads):
    model = t5()
    decoder = DirectDecoder(model)
    decoder.start([[5, 6, 1] * 50] * 5)
    results = []
    for threads in (1, 2, 7):
        set_threads(threads)
        results.append(decoder.logits([[0, 7, 8, 9] * 6] * 5, [0] * 5))
    assert all(torch.equal(result, results[0]) for result in results)


@pytest.mark.parametrize("instructions", INSTRUCTION_SETS)
@pytest.mark.parametrize(("matrix_count", "outputs", "inputs"), [(1, 8, 8), (3, 200, 136), (2, 40, 2056)])
def test_a_row_of_a_product_is_the_same_in_any_batch(
    monkeypatch, set_threads, instructions, matrix_count, outputs, inputs
):
    monkeypatch.setattr("myt5_hf.decoding.compiled.instruction_set", lambda: instructions)
    torch.manual_seed(0)
    rows = torch.randn(130, inputs)
    matrices = [torch.randn(outputs, inputs) for _ in range(matrix_count)]
    whole = compiled_product(rows, matrices)
    expected = rows.double() @ torch.cat(matrices).double().T
    torch.testing.assert_close(whole, expected.float(), rtol=0, atol=1e-3)

    for threads in (1, 2, 7):
        set_threads(threads)
        for count in (1, 2, 3, 4, 5, 13):
            assert torch.equal(compiled_product(rows[:count], matrices), whole[:count])


@pytest.mark.parametrize(
    ("rows", "matrices"),
    [
        (torch.ones(2, 16), [torch.ones(8, 8)]),
        (torch.ones(2, 8), [torch.ones(16, 8), torch.ones(8, 8)]),
        (torch.ones(2, 8, 8), [torch.ones(8, 8)]),
        (torch.ones(0, 8), [torch.ones(8, 8)]),
        (torch.ones(2, 8), [torch.ones(12, 8)]),
        (torch.ones(2, 12), [torch.ones(8, 12)]),
        (torch.ones(8, 2).T, [torch.ones(8, 8)]),
        (torch.ones(2, 8), [torch.ones(8, 8).T]),
        (torch.ones(2, 8).bfloat16(), [torch.ones(8, 8)]),
        (torch.ones(2, 8), [torch.ones(8, 8, device="meta")]),
    ],
)
def test_a_product_of_other_tensors_is_left_to_torch(rows, matrices):
    assert compiled_product(rows, matrices) is None


@pytest.mark.parametrize("outputs", [512, 516])
@pytest.mark.parametrize("count", [1, 256, 257])
def test_a_projection_with_avx2_alone(monkeypatch, count, outputs):
    monkeypatch.setattr("myt5_hf.decoding.projections.instruction_set", lambda: "AVX2")
    layers = [torch.nn.Linear(512, outputs, bias=False) for _ in range(2)]
    rows = torch.randn(count, 512)
    with torch.inference_mode():
        expected = torch.cat([layer(rows) for layer in layers], dim=1)
        torch.testing.assert_close(Projection(*layers)(rows), expected)


def test_several_python_threads_share_a_model():
    model = t5()
    expected = first_logits(model)
    with ThreadPoolExecutor(3) as pool:
        for found in pool.map(first_logits, [model] * 12):
            torch.testing.assert_close(found, expected)


def transpose_in_memory(dense):
    dense.wo.weight.data = dense.wo.weight.t().contiguous().t()


def prune(dense):
    for layer in (dense.wi_0, dense.wi_1):
        layer.weight.data = layer.weight[:64].clone()
    dense.wo = torch.nn.Linear(64, SIZES["d_model"], bias=False).requires_grad_(False)


def replace_activation(dense):
    dense.act = torch.nn.Tanh()


@pytest.mark.parametrize(
    "change",
    [
        {"feed_forward_proj": "gated-silu"},
        {"feed_forward_proj": "gelu"},
        {"vocab_size": 41},
        {"d_kv": 12},
        {"d_ff": 20},
        {"d_model": 36},
        transpose_in_memory,
        prune,
        replace_activation,
    ],
)
def test_other_models_run_in_torch(change):
    if callable(change):
        model = t5()
        change(model.decoder.block[1].layer[-1].DenseReluDense)
    else:
        model = t5(**change)
    assert DirectDecoder(model).compiled_pass is None
    expected = true_logits(model, [5, 6, 1], [0, 7, 8])
    torch.testing.assert_close(first_logits(model)[0], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("tokens", "starts"),
    [([[0]] * 3, [0] * 3), ([[0]], [0]), ([[0]] * 2, [0]), ([[0]] * 2, [0, -1])],
)
def test_a_pass_that_would_leave_its_tensors_is_refused(tokens, starts):
    decoder = DirectDecoder(t5())
    decoder.start([[5, 1], [6, 1]])
    with pytest.raises(ValueError, match="do not match"):
        decoder.logits(tokens, starts)
