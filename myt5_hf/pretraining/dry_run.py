"""Looks at a run's data and model without training."""

from typing import Any

import numpy as np
import torch
from transformers import T5Config

from myt5_hf.diagnostics import show
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import result_header
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.creating import create_config
from myt5_hf.model.untied_t5 import T5ForConditionalGeneration
from myt5_hf.optimising.optimisers import state_size
from myt5_hf.pretraining.data_feed import takes_prepared
from myt5_hf.pretraining.mixture import Mixture, run_tokens
from myt5_hf.pretraining.objectives import SpanCorruption
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.starting_point import choose_codec, with_inherited_form
from myt5_hf.pretraining.streamed import Batches


def dry_run(recipe: PretrainingRecipe) -> dict[str, Any]:
    recipe = with_inherited_form(recipe)
    codec, retry_policy = choose_codec(recipe), RetryPolicy(recipe.run.outage_minutes)
    mixture = (
        PreparedBatches(recipe, codec) if takes_prepared(recipe) else Batches(recipe, codec, retry_policy=retry_policy)
    )
    if isinstance(mixture, PreparedBatches):
        mixture.check()
    show(mixture.summary())
    return estimate_costs(mixture)


def example_flops(config: Any, inputs: int, targets: int) -> float:
    """Of the matrix products, forwards and backwards. What gradient checkpointing computes again does not count."""
    width, inner = config.d_model, config.num_heads * config.d_kv
    feed_forward = (3 if config.is_gated_act else 2) * width * config.d_ff
    encoder = inputs * (4 * width * inner + feed_forward + 2 * inputs * inner)
    decoder = targets * (6 * width * inner + feed_forward + 2 * (inputs + targets) * inner) + inputs * 2 * width * inner
    return 6.0 * (
        config.num_layers * encoder + config.num_decoder_layers * decoder + targets * width * config.vocab_size
    )


def activation_bytes(config: Any, inputs: int, targets: int, half: bool, checkpointing: bool) -> int:
    """About what one example keeps for the backward pass, with attention's weights written out."""
    width, inner, size = config.d_model, config.num_heads * config.d_kv, 2 if half else 4
    norm, feed_forward = (8 + size) * width, (3 * size + 4 * 4) * config.d_ff  # transformers' GELU keeps its steps
    encoder = inputs * (2 * norm + feed_forward + 4 * size * inner + 4 * config.num_heads * inputs)
    decoder = targets * (3 * norm + feed_forward + 6 * size * inner + 4 * config.num_heads * (inputs + targets))
    decoder += inputs * 2 * size * inner
    if checkpointing:
        return 4 * width * (config.num_layers * inputs + config.num_decoder_layers * targets) + max(encoder, decoder)
    return config.num_layers * encoder + config.num_decoder_layers * decoder + 8 * targets * config.vocab_size


def _config(recipe: PretrainingRecipe) -> Any:
    if not recipe.init_from:
        return create_config(str(recipe.model.size))
    checkpoint = Checkpoint(expand_path(recipe.init_from)).require_torch_weights("pretraining")
    return T5Config.from_dict((checkpoint.base or checkpoint).config)


def estimate_costs(mixture: Mixture) -> dict[str, Any]:
    recipe, objective, config = mixture.recipe, mixture.objective, _config(mixture.recipe)
    with torch.device("meta"):
        shapes = [parameter.shape for parameter in T5ForConditionalGeneration(config).parameters()]
    length, run = objective.example_length, recipe.run
    inputs, targets = length // 2 + 1, length  # the prefix LM's widest batch
    if isinstance(objective, SpanCorruption):
        example = objective(np.zeros((1, length), np.int64), np.random.default_rng(0))
        inputs, targets = example["input_ids"].shape[1], example["labels"].shape[1]
    parameters, tokens, half = sum(shape.numel() for shape in shapes), run_tokens(recipe), run.precision != "fp32"
    weights, optimiser = 4 * parameters, 4 * sum(state_size(recipe.optimiser.kind, shape) for shape in shapes)
    rows = min(run.micro_batch_size, recipe.batch_size)
    memory = {
        "weights": weights + 2 * parameters * half,
        "gradients": weights,
        "optimiser": optimiser,
        "activations": rows * activation_bytes(config, inputs, targets, half, run.gradient_checkpointing),
    }
    languages: dict[str, Any] = {}
    for name, share in mixture.shares.items():
        available = mixture.available_ids(name)
        epochs = share * tokens / available if available else None
        languages[name] = {
            "size": mixture.sizes[name],
            "share": share,
            "tokens": round(share * tokens),
            "epochs": epochs,
        }
    # A new checkpoint is whole before the oldest goes.
    checkpoints = min(run.keep_checkpoints + 1, -(-recipe.steps // run.save_every_steps))
    disk = {"checkpoints": checkpoints * (weights + optimiser), "model": weights}
    return {
        **result_header("pretraining_costs"),
        "parameters": parameters,
        "steps": recipe.steps,
        "tokens": tokens,
        "spelled_share": recipe.data.spelled_share,
        "flops": recipe.steps * recipe.batch_size * example_flops(config, inputs, targets),
        "languages": languages,
        "memory_bytes": memory | {"total": sum(memory.values())},
        "disk_bytes": disk | {"total": sum(disk.values())},
        "prepared_bytes": round(sum(row["tokens"] / max(row["epochs"] or 1, 1) for row in languages.values())),
    }
