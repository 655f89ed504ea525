"""The decoder's step in fixed shapes.

A CUDA graph keeps the kernels and addresses of one run, and no Python. A trace does the same on a CPU.
"""

import copy

import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import MT5Config, MT5ForConditionalGeneration

from myt5_hf import generate, load_model
from myt5_hf.decoding import replay
from myt5_hf.decoding.decoders import DirectDecoder
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.model.devices import prepare_for_inference

pytestmark = pytest.mark.filterwarnings("error:the decoder's step")


@pytest.fixture
def traces(monkeypatch):
    """The traces that have been made, each with a count of its replays."""
    made = []

    def record(step, inputs, pool):
        trace = make_fx(lambda tensor: step(tensor))(inputs)
        trace.replays = 0
        made.append(trace)

        def run():
            trace.replays += 1
            return trace(inputs)

        return run

    monkeypatch.setitem(replay.RECORDERS, "cpu", record)
    return made


@pytest.fixture
def models():
    """One model as it is, and a copy as `--compile` prepares it."""
    torch.manual_seed(0)
    config = MT5Config(vocab_size=48, d_model=16, d_ff=24, d_kv=8, num_layers=2, num_decoder_layers=2, num_heads=2)
    model = MT5ForConditionalGeneration(config).eval()
    model.lm_head.weight = torch.nn.Parameter(torch.randn(48, 16) / 4)  # a tied head would repeat one token
    return model, prepare_for_inference(copy.deepcopy(model), "cpu", compile=True)


def rows_of(*lengths):
    return [[*torch.randint(2, 48, (length,)).tolist(), 1] for length in lengths]


def assert_same_outputs(models, rows, settings, processors=()):
    found = []
    for model in models:
        torch.manual_seed(0)
        outputs = BatchRunner(model, settings, list(processors), scored=True)(rows)
        found.append([output for hypotheses in outputs for output in hypotheses])
    assert [output.ids for output in found[1]] == [output.ids for output in found[0]]
    assert [output.score for output in found[1]] == pytest.approx([output.score for output in found[0]], abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"draft": False},
        {"do_sample": True, "top_k": 20},
        {"num_beams": 3, "num_return_sequences": 2, "no_repeat_ngram_size": 2},
    ],
    ids=str,
)
def test_a_step_that_was_traced_once_serves_later_tokens_and_batches(models, traces, settings):
    for lengths in ((9, 2, 30), (50, 50, 50, 50), (1, 4, 2)):
        assert_same_outputs(models, rows_of(*lengths), GenerationSettings(20, **settings))
    (trace,) = traces
    assert trace.replays > 30


@pytest.mark.slow
def test_drafts_a_growing_cache_and_larger_batches_need_few_traces(models, traces):
    def count_upwards(written, scores):
        return scores.scatter(1, written[:, -1:] % 40 + 2, 1e3)

    counting = [[*range(2, 42, 2)] * 8, [*range(2, 42, 2)] * 3]
    assert_same_outputs(models, counting, GenerationSettings(150), [count_upwards])
    assert sum(trace.replays for trace in traces) < 75
    for lengths in ((5,), (200, 3, 70), (5,), (130, 9, 9, 9)):
        assert_same_outputs(models, rows_of(*lengths), GenerationSettings(70, draft=False, min_new_tokens=70))
    assert len(traces) <= 14


@pytest.mark.slow
def test_weights_that_change_or_move_are_followed(models, traces):
    rows = rows_of(6)
    settings = GenerationSettings(8, draft=False)
    assert_same_outputs(models, rows, settings)
    for model in models:
        model.decoder.block[0].layer[0].SelfAttention.v.weight.data.neg_()
    assert_same_outputs(models, rows, settings)
    assert len(traces) == 1
    for model in models:
        model.lm_head.weight.data = model.lm_head.weight.data.flip(0)
    assert_same_outputs(models, rows, settings)


@torch.inference_mode()
def test_a_step_joins_its_products_and_aligns_its_masks(models):
    class Calls(TorchDispatchMode):
        def __torch_dispatch__(self, operation, types, arguments=(), options=None):
            calls.append((str(operation), arguments))
            return operation(*arguments, **options or {})

    calls = []
    decoder = DirectDecoder(models[0], fixed_shapes=True)
    decoder.start(rows_of(5, 70, 3))
    decoder.logits([[0]] * 3, [0] * 3)
    with Calls():
        decoder.logits([[5]] * 3, [1] * 3)
    assert sum("linear" in name for name, _ in calls) == 6 * 2 + 1
    masks = [arguments[3] for name, arguments in calls if "scaled_dot_product" in name]
    assert [tuple(mask.shape) for mask in masks] == [(4, 2, 1, 64), (4, 1, 1, 128)] * 2


def record_a_constant(step, inputs, pool):
    logits = step(inputs)
    return lambda: logits


def refuse_to_record(step, inputs, pool):
    raise RuntimeError("operation not permitted when stream is capturing")


@pytest.mark.parametrize(("record", "reason"), [(record_a_constant, "differ"), (refuse_to_record, "not permitted")])
def test_a_recording_that_fails_is_announced_once_and_changes_no_output(models, monkeypatch, record, reason):
    monkeypatch.setitem(replay.RECORDERS, "cpu", record)
    with pytest.warns(UserWarning, match=f"{reason}.*eager step is used") as caught:
        for count in (1, 2):
            assert_same_outputs(models, rows_of(6) * count, GenerationSettings(8, draft=False))
    assert len(caught) == 1


@pytest.mark.slow
def test_compile_keeps_our_decoder_with_its_restrictions(cli, learned, tok, traces):
    flags = ["--ban", "ń", "--stop", "y", "--max-new-tokens", 12]
    plain, compiled = (cli("generate", learned, "Good morning", *flags, *more) for more in ([], ["--compile"]))
    assert compiled.out == plain.out and "ń" not in plain.out
    assert traces and "transformers' layers" not in compiled.err

    traces.clear()
    model = load_model(learned)
    model.compile()
    assert generate(model, tok, ["Hello", "Good morning"], draft=False) == ["Witaj", "Dzień dobry"]
    assert len(traces) == 1
