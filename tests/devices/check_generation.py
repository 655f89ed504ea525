"""Generation on a second device: the CPU's outputs, one wait for each pass, and no copy of the whole cache."""

import copy
from itertools import pairwise

import pytest
import torch
from samples import LEARNED
from second_device import CPU, DEVICE, machine_with, needs_simulation, simulated_device
from transformers import MT5Config, MT5ForConditionalGeneration

from myt5_hf import create_model, generate, load_model
from myt5_hf.decoding import layers
from myt5_hf.decoding.decoders import DirectDecoder
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.model.devices import prepare_for_inference

ROWS = [[5, 6, 7, 8, 9, 10, 11, 12, 1], [20, 21, 1], [30, 31, 32, 33, 1]]
PENALTIES = {"min_new_tokens": 5, "repetition_penalty": 1.3, "no_repeat_ngram_size": 3}
SETTINGS = [
    {"draft": False},
    {},
    PENALTIES,
    {"num_beams": 3, "num_return_sequences": 2},
    {"num_beams": 3, **PENALTIES},
    # A real GPU draws other random numbers.
    pytest.param({"do_sample": True, "top_k": 20, "top_p": 0.9}, marks=needs_simulation),
]


def on_both(model):
    return model.eval(), copy.deepcopy(model).to(DEVICE)


@pytest.fixture(scope="module", params=[384, 5000], ids=["bytes", "subwords"])
def models(request):
    torch.manual_seed(0)
    config = MT5Config(vocab_size=request.param, d_model=16, d_ff=16, d_kv=8, num_layers=1, num_heads=2)
    return on_both(MT5ForConditionalGeneration(config))


@pytest.fixture
def waits_once_per_pass(monkeypatch):
    """Fails the test if the host waits more than once between two passes of the decoder."""
    if simulated_device is None:
        yield
        return
    waits = simulated_device.synchronisations
    starts = []
    logits = DirectDecoder.logits
    start = DirectDecoder.start

    def noted_logits(decoder, *arguments):
        if decoder.model.device == DEVICE:
            starts.append(len(waits))
        return logits(decoder, *arguments)

    def start_unnoted(decoder, *arguments):  # the encoder's waits come once for a whole batch
        before = len(waits)
        start(decoder, *arguments)
        del waits[before:]

    monkeypatch.setattr(DirectDecoder, "logits", noted_logits)
    monkeypatch.setattr(DirectDecoder, "start", start_unnoted)
    yield
    most = max((waits[first:last] for first, last in pairwise([*starts, len(waits)])), key=len)
    assert len(most) == 1, most


def assert_same(on_cpu, on_device):
    for expected, found in zip(on_cpu, on_device, strict=True):
        assert [output[0] for output in found] == [output[0] for output in expected]
        assert [output.score for output in found] == pytest.approx([output.score for output in expected], abs=1e-4)


def count_upwards(written, scores):
    """Makes a model write 5, 6, 7 and so on, which drafts can guess from the first row alone."""
    following = (written[:, -1:] + 1).clamp(min=5)
    return scores.scatter(1, torch.where(following > 12, 1, following), 1e3)


def run_on_both(models, settings, processors=()):
    results = []
    for model in models:
        torch.manual_seed(0)
        results.append(BatchRunner(model, GenerationSettings(9, **settings), list(processors), scored=True)(ROWS))
    return results


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
def test_each_search_gives_the_cpus_ids(models, waits_once_per_pass, settings):
    assert_same(*run_on_both(models, settings))


def test_drafts_that_are_accepted_give_the_cpus_ids(models, waits_once_per_pass):
    assert_same(*run_on_both(models, {}, [count_upwards]))


@pytest.mark.parametrize("num_beams", [1, 3])
def test_texts_with_stops_bans_and_valid_codes(tok, waits_once_per_pass, num_beams):
    torch.manual_seed(0)
    settings = {"num_beams": num_beams, "stop_strings": ["e"], "banned_words": ["a"], "max_new_tokens": 4}
    models = on_both(create_model("tiny", tok.codec))
    assert_same(*(generate(model, tok, ["ab", "cd"], with_scores=True, warn=False, **settings) for model in models))


@pytest.mark.parametrize("num_beams", [1, 3])
def test_the_slower_path_gives_the_same_and_is_announced_once(models, num_beams, caplog):
    hooked = [copy.deepcopy(model) for model in models]
    for model in hooked:
        model.lm_head.register_forward_hook(lambda *_: None)
    assert_same(*run_on_both(hooked, {"num_beams": num_beams, "min_new_tokens": 3}))
    run_on_both(hooked[:1], {})
    assert caplog.text.count("through transformers' layers") == len(hooked)


@needs_simulation
@torch.inference_mode()
def test_dropping_a_row_copies_only_the_row_that_takes_its_place(models):
    decoder = DirectDecoder(models[1])
    decoder.start([[7] * 20] * 16)
    decoder.logits([[7] * 30] * 16, [0] * 16)
    memory = simulated_device.memory
    before = memory.live
    memory.peak = before
    decoder.keep([15, *range(1, 15)])
    assert memory.peak - before < (decoder.cache.nbytes + decoder.source.nbytes) / 8


@pytest.mark.parametrize("settings", [{}, {"num_beams": 3, **PENALTIES}], ids=str)
@pytest.mark.filterwarnings("error:the decoder's step")
def test_the_step_in_fixed_shapes_gives_the_cpus_ids(models, settings):
    compiled = prepare_for_inference(copy.deepcopy(models[0]), str(DEVICE), compile=True)
    assert_same(*run_on_both([models[0], compiled], settings))


@pytest.mark.parametrize("compile", [False, True])
@pytest.mark.parametrize("num_beams", [1, 3])
@pytest.mark.filterwarnings("error:the decoder's step")
def test_bf16_gives_the_learned_outputs_without_cudnn(request, tok, monkeypatch, compile, num_beams):
    with machine_with(CPU):
        learned = request.getfixturevalue("learned")
    attention = layers.scaled_dot_product_attention
    cudnn_states = set()

    def noted(*arguments, **options):
        cudnn_states.add(torch.backends.cuda.cudnn_sdp_enabled())
        return attention(*arguments, **options)

    monkeypatch.setattr(layers, "scaled_dot_product_attention", noted)
    model = prepare_for_inference(load_model(learned), str(DEVICE), "bf16", compile)
    assert generate(model, tok, list(LEARNED), num_beams=num_beams, max_new_tokens=30) == list(LEARNED.values())
    assert cudnn_states == {False} and torch.backends.cuda.cudnn_sdp_enabled()
