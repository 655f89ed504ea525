"""The layers for training on a GPU, run on the CPU: transformers' loss and gradients, from few graphs."""

import copy
import json

import pytest
import torch
from samples import ALL_SENTENCES, largest_difference, settings_flags, write_json_lines
from torch._dynamo.utils import counters
from transformers import MT5Config, MT5ForConditionalGeneration, T5Config, T5ForConditionalGeneration

from myt5_hf.model.batching import aligned_width
from myt5_hf.optimising import gpu_stacks
from myt5_hf.optimising.gpu_stacks import use_gpu_stacks
from myt5_hf.optimising.micro_batches import enable_gradient_checkpointing

SHAPE = {"vocab_size": 40, "d_model": 24, "d_ff": 40, "d_kv": 8, "num_layers": 3, "num_heads": 2, "dropout_rate": 0}
MODELS = {
    "t5": lambda: T5ForConditionalGeneration(T5Config(**SHAPE, decoder_start_token_id=0)),
    "t5.1.1": lambda: T5ForConditionalGeneration(
        T5Config(**SHAPE, feed_forward_proj="gated-gelu", decoder_start_token_id=0)
    ),
    "mt5": lambda: MT5ForConditionalGeneration(MT5Config(**SHAPE)),
}


def batch_of(rows, inputs, targets, is_padded=True):
    batch = {"input_ids": torch.randint(2, 40, (rows, inputs)), "labels": torch.randint(2, 40, (rows, targets))}
    if is_padded:
        batch["attention_mask"] = torch.arange(inputs) < torch.linspace(inputs, 2, rows)[:, None]
        batch["labels"][-1, targets // 2 :] = -100
    return batch


def loss_and_gradients(model, batch):
    model.zero_grad()
    loss = model(**batch, use_cache=False).loss
    loss.backward()
    return {"loss": loss.detach()} | {name: weight.grad for name, weight in model.named_parameters()}


def twins(kind, **options):
    torch.manual_seed(0)
    theirs = MODELS[kind]().train()
    ours = copy.deepcopy(theirs)
    use_gpu_stacks(ours, **options)
    return ours, theirs


def assert_alike(ours, theirs, batch):
    torch.testing.assert_close(loss_and_gradients(ours, batch), loss_and_gradients(theirs, batch), atol=2e-4, rtol=1e-3)


@pytest.mark.parametrize("kind", MODELS)
@pytest.mark.parametrize("shape", [(3, 21, 9, True), (2, 21, 9, False), (2, 32, 16, False), (1, 150, 140, True)])
def test_the_loss_and_the_gradients_are_transformers(kind, shape):
    assert_alike(*twins(kind), batch_of(*shape))


def test_gradient_checkpointing_and_generation_still_work():
    ours, theirs = twins("t5.1.1")
    enable_gradient_checkpointing(ours)
    batch = batch_of(3, 21, 9)
    assert_alike(ours, theirs, batch)
    outputs = [model.eval().generate(batch["input_ids"], max_new_tokens=4) for model in (ours, theirs)]
    assert torch.equal(*outputs)


def test_dropout_is_applied_wherever_transformers_applies_it():
    def dropouts(model):
        with torch.profiler.profile(activities=[torch.profiler.ProfilerActivity.CPU]) as profile:
            model(**batch_of(2, 16, 16))
        return sum(event.count for event in profile.key_averages() if event.key == "aten::bernoulli_")

    theirs = MT5ForConditionalGeneration(MT5Config(**SHAPE | {"dropout_rate": 0.1, "num_decoder_layers": 3})).train()
    ours = copy.deepcopy(theirs)
    use_gpu_stacks(ours)
    assert dropouts(ours) == dropouts(theirs) == 2 + 3 * 4 + 2 + 3 * 6


@pytest.mark.parametrize(("device_type", "count", "most_waste"), [("cuda", 20, 0.25), ("mps", 7, 1.0)])
def test_there_are_few_widths_and_all_are_aligned(device_type, count, most_waste):
    widths = {length: aligned_width(length, device_type) for length in range(1, 1025)}
    assert len(set(widths.values())) == count
    assert all(width % 16 == 0 and width >= length for length, width in widths.items())
    assert all(width <= length * (1 + most_waste) for length, width in widths.items() if length >= 64)


@pytest.fixture
def graphs(monkeypatch):
    """The operations of each graph that is compiled. They go through AOTAutograd, and are then run as they are."""
    compile = torch.compile
    found = []

    def backend(graph, inputs):
        found.append([str(node.target) for node in graph.graph.nodes])
        return torch._dynamo.lookup_backend("aot_eager")(graph, inputs)

    monkeypatch.setattr(torch, "compile", lambda function, **options: compile(function, backend=backend, **options))
    for _ in ("before", "after"):
        torch._dynamo.reset()
        counters.clear()
        gpu_stacks._compiled_block.cache_clear()
        if _ == "before":
            yield found
            assert not counters["graph_break"]


@pytest.mark.slow
def test_all_shapes_and_blocks_share_one_graph_for_each_stack(graphs):
    ours, theirs = twins("t5.1.1", compile=True)
    for shape in ((3, 16, 16), (4, 70, 9), (1, 5, 40), (2, 300, 200), (16, 16, 16)):
        assert_alike(ours, theirs, batch_of(*shape))
    assert len(graphs) == 2
    for operations in map(" ".join, graphs):
        assert "gelu" in operations and "rms_norm" in operations and "tanh" not in operations


@pytest.mark.slow
@pytest.mark.parametrize("job", ["pretrain", "finetune"])
def test_a_compiled_run_has_two_graphs_and_the_weights_of_an_eager_one(cli, checkpoint, corpus, tmp_path, graphs, job):
    if job == "pretrain":
        command = ["pretrain", "--recipe", "debug", "--init-from", checkpoint, "--data", corpus]
    else:
        pairs = [{"input": text * (1 + index % 3), "target": text} for index, text in enumerate(ALL_SENTENCES)]
        for split, rows in (("train", pairs), ("validation", pairs[:1])):
            write_json_lines(tmp_path / f"data/{split}.jsonl", rows)
        command = ["finetune", "--model", checkpoint, "--data", tmp_path / "data", "--set", "dropout=0"]
    command += ["--max-steps", 4, *settings_flags(batch_size=4, run__micro_batch_size=2, run__validate_every_steps=2)]
    command += settings_flags(optimiser__kind="adafactor", optimiser__learning_rate=1e-4)
    cli(*command, "--output", tmp_path / "eager")
    cli(*command, "--output", tmp_path / "compiled", "--set", "run.compile=true")
    assert len(graphs) == 2
    assert largest_difference(tmp_path / "eager", tmp_path / "compiled") < 1e-4
    assert json.loads((tmp_path / "compiled/config.json").read_text())["architectures"] == [
        "T5ForConditionalGeneration"
    ]
