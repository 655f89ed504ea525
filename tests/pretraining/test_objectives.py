from collections import Counter

import numpy as np
import pytest
import torch
import transformers
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from myt5_hf import MyT5Error, PrefixLMCollator, SpanCorruptionCollator, load_model
from myt5_hf.codec.layout import SENTINEL_IDS
from myt5_hf.pretraining.objectives import PrefixLM, SpanCorruption
from myt5_hf.pretraining.steps import summed_losses


def rebuilt(inputs, labels, sentinels):
    assert inputs[-1] == labels[-1] == 1
    spans = {}
    for token in labels[:-1]:
        if token in sentinels:
            current = spans[token] = []
        else:
            current.append(token)
    assert all(spans.values())
    assert [token for token in inputs if token in sentinels] == list(spans) == list(sentinels[: len(spans)])
    return [part for token in inputs[:-1] for part in spans.get(token, [token])]


def test_the_default_is_the_papers():
    objective = SpanCorruption()
    batch = objective(np.full((2, objective.example_length), 100), np.random.default_rng(0))
    assert (objective.example_length, batch["input_ids"].shape, batch["labels"].shape) == (1193, (2, 1024), (2, 189))
    assert [token for token in batch["labels"][0] if token != 100] == [*range(258, 249, -1), 1]


@given(st.integers(4, 400), st.floats(0.01, 0.9), st.floats(1, 30), st.integers(0, 99), st.floats(0, 1))
@settings(max_examples=300)
@pytest.mark.slow
def test_inputs_and_targets_rebuild_the_original(input_length, density, mean_span, seed, share):
    try:
        objective = SpanCorruption(input_length, density, mean_span)
    except MyT5Error:
        assume(False)
    random = np.random.default_rng(seed)
    tokens = random.integers(1, 248, (3, max(2, round(objective.example_length * share))))
    batch = objective(tokens, random)
    assert batch["input_ids"].shape[1] <= input_length
    for original, inputs, labels in zip(tokens, batch["input_ids"], batch["labels"], strict=True):
        assert rebuilt(inputs.tolist(), labels.tolist(), SENTINEL_IDS[objective.sentinel_kind]) == original.tolist()


def test_all_placements_are_equally_likely():
    batch = SpanCorruption(8, 0.4, 1)(np.tile(np.arange(3, 10), (6000, 1)), np.random.default_rng(0))
    counts = Counter(map(tuple, batch["input_ids"].tolist()))
    assert len(counts) == 3
    assert all(1850 < count < 2150 for count in counts.values())


def test_more_than_eleven_spans_take_the_extra_ids():
    assert SpanCorruption(1024, 0.15, 16).sentinel_kind == "bytes"
    assert SpanCorruption(1024, 0.15, 15).sentinel_kind == "extra_ids"
    with pytest.raises(MyT5Error, match="there are 125 sentinels"):
        SpanCorruption(1024, 0.15, 1)


@given(st.integers(2, 40), st.integers(0, 99))
def test_prefix_and_target_are_the_example(length, seed):
    random = np.random.default_rng(seed)
    tokens = random.integers(1, 12, (8, length))
    batch = PrefixLM(length)(tokens, random)
    for original, inputs, mask, labels in zip(tokens.tolist(), *batch.values(), strict=True):
        *prefix, eos = inputs[mask == 1].tolist()
        target = labels[labels != -100].tolist()
        skipped = original[len(prefix) : length - len(target)]
        assert eos == 1 and target
        assert prefix + skipped + target == original
        assert not skipped or (not prefix and skipped[-1] == 1)


@pytest.mark.parametrize("kind", ["spans", "prefix"])
@pytest.mark.slow
def test_the_collators_work_in_trainer(checkpoint, tmp_path, kind):
    model = load_model(checkpoint)
    collator = SpanCorruptionCollator(64, 0.3, 1.5, model=model) if kind == "spans" else PrefixLMCollator(64)
    examples = [{"input_ids": [50 + i] * (collator.example_length - i)} for i in range(4)]
    arguments = transformers.TrainingArguments(tmp_path, max_steps=2, use_cpu=True, save_strategy="no")
    assert 3 < transformers.Trainer(model, arguments, collator, examples).train().training_loss < 7
    assert model.config.myt5_hf.get("sentinels") == ("extra_ids" if kind == "spans" else None)
    with pytest.raises(MyT5Error, match="has 500 ids"):
        collator([{"input_ids": [5] * 500}])


def test_z_loss():
    cross_entropy, z_term = summed_losses(torch.zeros(1, 3, 384), torch.tensor([[5, 6, -100]]))
    assert (cross_entropy.item(), z_term.item()) == pytest.approx((2 * np.log(384), 2 * np.log(384) ** 2))
