"""The stacks without padding compute what transformers' own do."""

import copy

import pytest
import torch
import transformers

from myt5_hf import create_model
from myt5_hf.model.batching import decoder_inputs, pad_rows
from myt5_hf.model.untied_t5 import summed_loss
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.packed_stacks import _dropped, pack_stacks


def original_t5():
    shape = {"vocab_size": 384, "d_model": 32, "d_kv": 8, "d_ff": 48, "num_heads": 3, "num_layers": 2}
    return transformers.T5ForConditionalGeneration(transformers.T5Config(dropout_rate=0.0, **shape))


def loss_and_gradients(model, bf16=False):
    random = torch.Generator().manual_seed(0)
    inputs, targets = (
        [torch.randint(3, 259, (length,), generator=random).tolist() for length in lengths]
        for lengths in ((9, 1, 40, 14), (2, 33, 7, 1))
    )
    ids, mask = pad_rows(inputs, 0)
    labels, label_mask = pad_rows(targets, -100)
    with torch.autocast("cpu", enabled=bf16):
        logits = model.train()(ids, mask, decoder_inputs(labels), label_mask, use_cache=False).logits
    loss = summed_loss(logits, labels)
    loss.backward()
    return loss.item(), [parameter.grad for parameter in model.parameters()]


@pytest.mark.parametrize(
    ("gated", "bf16", "tolerance"), [(True, False, 1e-4), (False, False, 1e-4), (True, True, 0.05)]
)
def test_the_loss_and_every_gradient_are_those_of_transformers(gated, bf16, tolerance):
    torch.manual_seed(0)
    plain = create_model("tiny", "utf8", dropout_rate=0.0) if gated else original_t5()
    packed = copy.deepcopy(plain)
    fuse_layers(packed)
    pack_stacks(packed)
    packed.decoder.block[0].register_forward_pre_hook(lambda *_: pytest.fail("the padded path was taken"))
    wanted_loss, wanted = loss_and_gradients(plain)
    loss, found = loss_and_gradients(packed, bf16)
    assert loss == pytest.approx(wanted_loss, rel=tolerance / 10)
    for gradient, right in zip(found, wanted, strict=True):
        assert (gradient - right).norm() <= tolerance * right.norm()


def test_dropout_has_its_rate_and_follows_torchs_seed():
    states = torch.ones(501, 399, requires_grad=True)
    torch.manual_seed(1)
    first, second = _dropped(states, 0.3), _dropped(states, 0.3)
    assert (first == 0).float().mean() == pytest.approx(0.3, abs=0.005)
    assert first.unique().tolist() == pytest.approx([0, 1 / 0.7], rel=1e-4)
    assert ((first == 0) & (second == 0)).float().mean() == pytest.approx(0.09, abs=0.005)
    first.sum().backward()
    assert torch.equal(states.grad, first)
    torch.manual_seed(1)
    assert torch.equal(_dropped(states, 0.3), first)


def test_dropout_is_wherever_transformers_has_it(monkeypatch):
    model = create_model("tiny", "utf8", dropout_rate=0.2)
    model.set_attn_implementation("eager")
    theirs, ours = [], []
    monkeypatch.setattr("torch.nn.functional.dropout", lambda x, p, *_, **__: theirs.append((x.shape[-1], p)) or x)
    monkeypatch.setattr("myt5_hf.optimising.packed_stacks._dropped", lambda x, p: ours.append((x.shape[-1], p)) or x)
    loss_and_gradients(model)
    pack_stacks(model)
    loss_and_gradients(model)
    assert ours == theirs and len(ours) == 24
