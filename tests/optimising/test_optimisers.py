"""The optimisers, their schedules and the fused layers, each against a reference."""

import copy

import pytest
import torch
import transformers

from myt5_hf.model.creating import create_model
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.optimisers import Adafactor, Muon, ScaledAdamW, parameter_groups
from myt5_hf.optimising.schedules import OptimiserSettings, learning_rate


def after_three_steps(create, shape):
    torch.manual_seed(0)
    parameter = torch.nn.Parameter(torch.randn(shape) * 0.3)
    optimiser = create([parameter])
    for _ in range(3):
        parameter.grad = torch.randn(shape) * torch.rand(shape[-1])
        optimiser.step()
    return parameter.detach()


@pytest.mark.parametrize("shape", [(128, 200), (50,)])
def test_adafactor_equals_transformers_with_parameter_scaling(shape):
    theirs = after_three_steps(lambda p: transformers.Adafactor(p, lr=0.01, relative_step=False), shape)
    torch.testing.assert_close(after_three_steps(lambda p: Adafactor(p, 0.01), shape), theirs)


def test_scaled_adamw_is_adamw_times_the_rms():
    ours = after_three_steps(lambda p: ScaledAdamW(p, 1e-3), (100, 100))
    theirs = after_three_steps(lambda p: torch.optim.AdamW(p, 1e-3 * 0.3, weight_decay=0), (100, 100))
    torch.testing.assert_close(ours, theirs, atol=2e-5, rtol=0)


@pytest.mark.parametrize("shape", [(128, 200), (200, 128)])
def test_muon_is_torchs_times_the_rms(shape):
    ours = after_three_steps(lambda p: Muon([{"params": p, "orthogonal": True}], 1e-2), shape)
    options = {"weight_decay": 0, "adjust_lr_fn": "match_rms_adamw"}
    theirs = after_three_steps(lambda p: torch.optim.Muon(p, 1e-2 * 0.3, **options), shape)
    start = after_three_steps(lambda p: torch.optim.SGD(p, 0), shape)
    assert (ours - theirs).norm() < 0.05 * (theirs - start).norm()


def test_muon_leaves_the_embeddings_the_head_and_the_norms_to_adamw():
    model = create_model("tiny", "utf8")
    matrices, others = parameter_groups("muon", model, 0.1)
    names = {parameter: name for name, parameter in model.named_parameters()}
    assert all(".block." in names[matrix] and matrix.dim() == 2 for matrix in matrices["params"])
    kinds = {names[parameter].split(".")[-2] for parameter in others["params"]}
    assert kinds == {"shared", "lm_head", "layer_norm", "final_layer_norm", "relative_attention_bias"}


def test_schedules():
    paper = OptimiserSettings()
    assert [learning_rate(paper, step, 250_000) for step in (1, 10_000, 250_000)] == pytest.approx([0.01, 0.01, 0.002])
    cosine = OptimiserSettings(schedule="cosine", warmup_steps=10)
    assert [learning_rate(cosine, step, 109) for step in (5, 10, 60)] == pytest.approx([0.005, 0.01, 0.005])


def test_fused_layers_give_the_same_loss_and_gradients(maps_file):
    model = create_model("tiny", maps_file, dropout_rate=0.0)
    for name, parameter in model.named_parameters():
        parameter.data += 0.3 * torch.rand_like(parameter) * ("norm" in name)
    fused, ids = copy.deepcopy(model), torch.randint(3, 259, (3, 20))
    fuse_layers(fused)
    losses = [one(ids, labels=ids[:, :7].clone()).loss for one in (model, fused)]
    sum(losses).backward()
    assert type(fused.encoder.final_layer_norm) is not type(model.encoder.final_layer_norm)
    assert losses[0].item() == pytest.approx(losses[1].item(), abs=1e-5)
    for (name, one), (other_name, other) in zip(model.named_parameters(), fused.named_parameters(), strict=True):
        assert name == other_name and (one.grad - other.grad).norm() < 1e-4 * one.grad.norm()
