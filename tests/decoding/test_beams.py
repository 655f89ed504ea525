"""Our beam search, against that of transformers."""

import weakref

import pytest
import torch
from samples import ALL_SENTENCES, LEARNED
from transformers import T5Config, T5ForConditionalGeneration

from myt5_hf import MyT5Error, generate, load_model
from myt5_hf.decoding.decoders import DirectDecoder, LayeredDecoder
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.stops import LOOKAHEAD_TOKENS
from myt5_hf.decoding.torch_batches import BatchRunner

EOS = 1
ROWS = [[5, 6, 7, 8, 9, 10, 11, EOS], [EOS], [4, 4, 3, EOS], [9, 2, 7, 7, 5, EOS], [11, 3, EOS]]
SETTINGS = [
    {"num_beams": 2},
    {"num_beams": 4, "length_penalty": 2.0},
    {"num_beams": 3, "length_penalty": 0.0},
    {"num_beams": 3, "length_penalty": -0.5, "min_new_tokens": 6},
    {"num_beams": 3, "repetition_penalty": 1.5, "no_repeat_ngram_size": 2},
    {"num_beams": 3, "max_new_tokens": 1},
    {"num_beams": 14, "max_new_tokens": 6},  # more beams than the random model has ids
]


@pytest.fixture(params=[DirectDecoder, LayeredDecoder])
def decoder(request):
    return request.param


@pytest.fixture
def model(decoder):
    """A random model with so few ids that its beams often end, and often branch."""
    torch.manual_seed(0)
    shape = {"d_model": 16, "d_ff": 16, "d_kv": 8, "num_layers": 2, "num_heads": 2}
    config = T5Config(vocab_size=12, decoder_start_token_id=0, **shape)
    model = T5ForConditionalGeneration(config).eval()
    model.lm_head.weight = torch.nn.Parameter(4 * torch.randn(12, 16))  # a tied head repeats one token
    if decoder is LayeredDecoder:
        model.lm_head.register_forward_hook(lambda *_: None)
    return model


def assert_same_as_in_transformers(runner, rows):
    """Compares every hypothesis and its score, and returns the hypotheses."""
    found = [one for hypotheses in runner(rows) for one in hypotheses]
    runner.search = None  # which leaves the search to `model.generate`
    expected = [one for hypotheses in runner(rows) for one in hypotheses]
    assert [one.ids for one in found] == [one.ids for one in expected]
    assert [one.score for one in found] == pytest.approx([one.score for one in expected], rel=1e-4, abs=1e-5)
    return found


@pytest.mark.parametrize("settings", SETTINGS, ids=str)
@pytest.mark.slow
def test_a_random_model_gives_the_same_beams(model, decoder, settings):
    settings = {"max_new_tokens": 40, "num_return_sequences": settings["num_beams"], **settings}
    runner = BatchRunner(model, GenerationSettings(**settings), [], scored=True)
    assert isinstance(runner.search.decoder, decoder)
    assert_same_as_in_transformers(runner, ROWS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [{}, {"stop_strings": ["ń d", "ρισ", "a"]}, {"banned_words": ["dobry", "Ευ"]}, {"max_new_tokens": 5}],
    ids=str,
)
def test_a_trained_model_gives_the_same_beams_with_stops_bans_and_valid_codes(learned, tok, settings):
    settings = GenerationSettings(**{"max_new_tokens": 24, "num_beams": 4, "num_return_sequences": 4, **settings})
    runner = BatchRunner.for_tokenizer(load_model(learned), tok, settings, scored=True)
    assert_same_as_in_transformers(runner, tok([*LEARNED, "", ALL_SENTENCES[0]]).input_ids)


@pytest.mark.parametrize("decoder", [DirectDecoder])
def test_beams_share_their_input_and_leave_the_batch_with_it(model, monkeypatch):
    sizes = []
    logits = DirectDecoder.logits

    def counted(decoder, tokens, starts):
        sizes.append((decoder.source.shape[2], len(tokens)))
        return logits(decoder, tokens, starts)

    monkeypatch.setattr(DirectDecoder, "logits", counted)
    BatchRunner(model, GenerationSettings(40, num_beams=3, length_penalty=0.0), [])(ROWS)
    assert all(rows == 3 * inputs for inputs, rows in sizes)
    assert sizes[-1][0] < sizes[0][0] == len(ROWS)


@pytest.mark.parametrize("decoder", [DirectDecoder])
@pytest.mark.parametrize("num_beams", [1, 2])
def test_a_batch_holds_no_memory_once_it_is_done(model, monkeypatch, num_beams):
    storages = []
    logits = DirectDecoder.logits

    def watched(decoder, tokens, starts):
        storages.extend(weakref.ref(tensor.untyped_storage()) for tensor in (decoder.source, decoder.cache))
        return logits(decoder, tokens, starts)

    monkeypatch.setattr(DirectDecoder, "logits", watched)
    runner = BatchRunner(model, GenerationSettings(4, num_beams), [])
    runner(ROWS)
    assert {storage() for storage in storages} == {None}


@pytest.mark.slow
def test_a_cut_beam_is_continued_as_by_greedy_search(model):
    settings = GenerationSettings(60, num_beams=2, repetition_penalty=1.5)
    beginnings = torch.randint(2, 12, (len(ROWS), 60)).tolist()  # more tokens than one pass reads
    found = BatchRunner(model, settings, []).look_ahead(ROWS, beginnings)
    for row, beginning, ids in zip(ROWS, beginnings, found, strict=True):
        options = {"decoder_input_ids": torch.tensor([[0, *beginning]]), "repetition_penalty": 1.5}
        expected = model.generate(torch.tensor([row]), max_new_tokens=LOOKAHEAD_TOKENS, **options)
        assert ids == [token for token in expected[0, 1:].tolist() if token != EOS]


def test_no_forbidden_output_fills_the_list(model):
    def one_way(written, scores):
        allowed = 5 if written.shape[1] < 3 else EOS
        return scores.masked_fill(torch.arange(12) != allowed, -torch.inf)

    ((only,),) = BatchRunner(model, GenerationSettings(num_beams=3), [one_way])(ROWS[:1])
    assert only.ids == [5, 5]
    with pytest.raises(MyT5Error, match="found 1 outputs for an input, and needs 2"):
        BatchRunner(model, GenerationSettings(num_beams=3, num_return_sequences=2), [one_way])(ROWS[:1])


def test_scores_that_are_no_numbers_give_an_error(model):
    model.lm_head.weight.data[3] = torch.nan
    with pytest.raises(MyT5Error, match="NaN"):
        BatchRunner(model, GenerationSettings(num_beams=2), [])(ROWS)


def test_beams_can_still_be_sampled(checkpoint, tok):
    model = load_model(checkpoint)
    outputs = []
    for seed in (1, 1, 2):
        torch.manual_seed(seed)
        outputs.append(generate(model, tok, "x", num_beams=2, do_sample=True, max_new_tokens=6, warn=False))
    assert outputs[0] == outputs[1] != outputs[2]
