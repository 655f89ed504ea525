"""Our forward pass and drafts, against transformers' own results."""

import pytest
import torch
from samples import ALL_SENTENCES, LEARNED
from transformers import MT5Config, MT5ForConditionalGeneration, T5Config, T5ForConditionalGeneration

from myt5_hf import MyT5Tokenizer, create_model, generate, load_model
from myt5_hf.decoding.decoders import DirectDecoder, can_run_directly, order_with_fewest_moves
from myt5_hf.decoding.projections import Projection
from myt5_hf.decoding.search import Output, Search
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import generate_ids
from myt5_hf.model.batching import pad_rows

SMALL = {"vocab_size": 384, "d_model": 32, "d_ff": 48, "d_kv": 8, "num_layers": 2, "num_heads": 3}
# Wide enough for oneDNN's packed weights.
WIDE = {"d_model": 512, "d_ff": 640, "d_kv": 64, "num_heads": 8, "num_layers": 2, "num_decoder_layers": 2}
MODELS = {
    "myt5": lambda maps: create_model("tiny", maps),
    "wide": lambda maps: create_model("tiny", maps, **WIDE),
    "tied t5 with relu": lambda maps: T5ForConditionalGeneration(T5Config(**SMALL, decoder_start_token_id=0)),
    "mt5": lambda maps: MT5ForConditionalGeneration(MT5Config(**SMALL)),
}


@pytest.fixture(params=MODELS)
def model(request, maps_file):
    torch.manual_seed(0)
    return MODELS[request.param](maps_file).eval()


@pytest.fixture(params=["compiled", "torch"])
def either_pass(request, monkeypatch):
    """Runs a test with the compiled pass, and again with the one that GPUs and other processors get."""
    if request.param == "torch":
        monkeypatch.setattr("myt5_hf.decoding.compiled._library", lambda: None)


@torch.inference_mode()
@pytest.mark.slow
def test_logits_are_those_of_the_models_own_layers(model, tok, either_pass):
    assert can_run_directly(model)
    rows = tok(["", *ALL_SENTENCES[::2], "long " * 60]).input_ids
    written = torch.randint(3, 259, (len(rows), 600), generator=torch.Generator().manual_seed(0))
    ids, mask = pad_rows(rows, 0, model.device)
    expected = model(input_ids=ids, attention_mask=mask, decoder_input_ids=written).logits
    decoder, live, starts = DirectDecoder(model), list(range(len(rows))), [0] * len(rows)
    decoder.start(rows)
    for count in (1, 7, 100, 1, 200, 250, 3):  # past several enlargements of the cache
        spans = [(row, slice(starts[row], starts[row] + count)) for row in live]
        found = decoder.logits([written[span].tolist() for span in spans], [starts[row] for row in live])
        torch.testing.assert_close(found, torch.stack([expected[span] for span in spans]), atol=1e-3, rtol=1e-3)
        starts = [start + max(count - row, 1) for row, start in enumerate(starts)]  # as if guesses were turned down
        live = live[:-1]
        decoder.keep(list(range(len(live))))


@torch.inference_mode()
@pytest.mark.slow
def test_a_row_leaves_the_batch_without_a_copy_of_the_cache(model, tok, either_pass):
    decoder = DirectDecoder(model)
    decoder.start(tok(ALL_SENTENCES[:5]).input_ids)
    decoder.logits([[10 + row] for row in range(5)], [0] * 5)
    expected = decoder.logits([[20]] * 5, [1] * 5)
    addresses = (decoder.cache.data_ptr(), decoder.source.data_ptr())

    kept = order_with_fewest_moves([1, 2, 4])
    assert kept == [4, 1, 2]
    decoder.keep(kept)
    assert (decoder.cache.data_ptr(), decoder.source.data_ptr()) == addresses
    torch.testing.assert_close(decoder.logits([[20]] * 3, [1] * 3), expected[kept], atol=1e-3, rtol=1e-3)


@pytest.mark.slow
def test_outputs_are_those_of_model_generate_even_after_the_weights_are_edited(model, tok, either_pass):
    batch = tok(ALL_SENTENCES[:4], padding=True, return_tensors="pt")
    results = []
    for _ in range(2):
        expected = model.generate(**batch, max_new_tokens=10, min_new_tokens=10)[:, 1:].tolist()
        results.append(generate_ids(model, tok(ALL_SENTENCES[:4]).input_ids, GenerationSettings(10, min_new_tokens=10)))
        assert results[-1] == expected
        model.decoder.block[0].layer[-1].DenseReluDense.wo.weight.data *= -30
    assert results[0] != results[1]


def swap_two_weights(weight):
    weight[0, [0, 2]] = weight[0, [2, 0]]


EDITS = {
    "rows reordered": lambda weight: weight.copy_(weight.flip(0)),
    "columns reordered": lambda weight: weight.copy_(weight.roll(4, 1)),
    "two weights swapped": swap_two_weights,
}


@pytest.mark.parametrize("edit", EDITS)
@torch.no_grad()
def test_packed_weights_follow_an_edit_that_keeps_their_sum(edit):
    torch.manual_seed(0)
    layer, rows = torch.nn.Linear(512, 512, bias=False), torch.randn(2, 512)
    first = Projection(layer, repeated=True)
    assert Projection(layer, repeated=True)._packed is first._packed
    EDITS[edit](layer.weight.data)
    torch.testing.assert_close(Projection(layer, repeated=True)(rows), layer(rows))


@pytest.mark.parametrize("only_avx2", [False, True])
@pytest.mark.parametrize("outputs", [[512], [640, 640, 640], [512, 640], [514]], ids=str)
@torch.no_grad()
def test_every_route_for_one_row_gives_the_product(monkeypatch, only_avx2, outputs):
    monkeypatch.setattr("myt5_hf.decoding.projections.has_only_avx2", lambda: only_avx2)
    torch.manual_seed(0)
    layers = [torch.nn.Linear(512, count, bias=False) for count in outputs]
    row = torch.randn(1, 512)
    expected = torch.cat([layer(row) for layer in layers], dim=1)
    torch.testing.assert_close(Projection(*layers, repeated=True)(row), expected)


@pytest.mark.slow
def test_a_hook_is_not_skipped(model, tok):
    model.lm_head.register_forward_hook(lambda module, inputs, logits: logits + 1e4 * (torch.arange(384) == 100))
    assert generate(model, tok, "Hello", max_new_tokens=3, warn=False) == "aaa"


def searched(model, tok, texts, target, draft):
    """Searches with a processor that leaves only the target's next token, so that any model writes the target."""
    wanted = [0, *tok.encode(target)]

    def steer(written, scores):
        assert written.tolist() == [wanted[: written.shape[1]]] * len(written)
        return scores.masked_fill(torch.arange(384) != wanted[written.shape[1]], -torch.inf)

    outputs = [Output(tok.encode(text), 999) for text in texts]
    with torch.inference_mode():
        search = Search(model, GenerationSettings(draft=draft), [steer], scored=True)
        search.run(outputs)
    return search.passes, outputs


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.slow
def test_drafts_save_passes_on_copies_and_leave_every_score_as_it_was(model, tok, count):
    target = "zebras quiz 12 foxy jackals; 34 vexed pumas bark"
    texts = [target[:typo] + "#" + target[typo + 1 :] for typo in (9, 17, 25, 33)[:count]]
    passes, _ = searched(model, tok, texts, target, draft=False)
    fewer, drafted = searched(model, tok, texts, target, draft=True)
    assert fewer < passes / 2
    for text, output in zip(texts, drafted, strict=True):
        assert output.ids == tok.encode(target)[:-1]
        loss = model(**tok([text], text_target=[target], return_tensors="pt")).loss.item()
        assert output.hypothesis().score == pytest.approx(-loss, rel=1e-5)


@pytest.mark.slow
def test_drafts_back_off_where_nothing_is_copied(checkpoint, tok, monkeypatch):
    checked, logits = [], DirectDecoder.logits
    monkeypatch.setattr(DirectDecoder, "logits", lambda s, t, at: checked.append(len(t[0])) or logits(s, t, at))
    searched(load_model(checkpoint), tok, ["abcdefghijklmnop"], "ponmlkjihgfedcba" * 10, draft=True)
    assert set(checked[-50:]) == {1}


@pytest.mark.slow
@pytest.mark.parametrize("settings", [{}, {"constrained": False}, {"no_repeat_ngram_size": 3}, {"batch_size": 1}])
def test_drafts_change_no_output(learned, settings):
    model, tok = load_model(learned), MyT5Tokenizer.from_pretrained(learned)
    texts = [*LEARNED, *(f"{text} {target}" for text, target in LEARNED.items()), *LEARNED.values()]
    drafted, plain = (generate(model, tok, texts, max_new_tokens=30, draft=d, **settings) for d in (True, False))
    assert drafted == plain
