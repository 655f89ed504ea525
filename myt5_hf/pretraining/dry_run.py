"""Estimates what a run would read and need, without training: tokens, FLOP, memory and disk."""

import math
from statistics import fmean

import numpy as np
from transformers import T5Config

from myt5_hf.diagnostics import show
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import Record, Result, result_header
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.creating import create_config
from myt5_hf.optimising.memory import FP32_BYTES, MemoryNeeds
from myt5_hf.optimising.micro_batches import Lengths
from myt5_hf.optimising.run_setup import computes_in_half
from myt5_hf.pretraining.data_feed import takes_prepared
from myt5_hf.pretraining.mixture import Mixture, run_tokens
from myt5_hf.pretraining.objectives import Batch, Objective, SpanCorruption, row_lengths
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.repair import Repair
from myt5_hf.pretraining.starting_point import choose_codec, with_inherited_form
from myt5_hf.pretraining.streamed import Batches

# A product takes two operations for each multiplication, and the backward pass takes two products.
_FLOPS_PER_MULTIPLICATION = 6.0


def dry_run(recipe: PretrainingRecipe) -> Result:
    """Opens and checks the data as the run would, shows its summary, and returns the run's costs."""
    recipe = with_inherited_form(recipe)
    codec = choose_codec(recipe)
    mixture: Mixture
    if takes_prepared(recipe):
        mixture = PreparedBatches(recipe, codec)
        mixture.check()
    else:
        mixture = Batches(recipe, codec, retry_policy=RetryPolicy(recipe.run.outage_minutes))
    show(mixture.summary())
    return estimate_costs(mixture)


def estimate_costs(mixture: Mixture) -> Result:
    """The costs of training on this mixture with its recipe. Memory is that of one process."""
    recipe = mixture.recipe
    settings = recipe.run
    needs = memory_needs(recipe)
    config = needs.config
    parameters = needs.parameters
    weight_bytes = FP32_BYTES * parameters
    optimiser_bytes = needs.fixed["optimiser"]

    inputs, targets = widest_example(mixture.objective)
    example_bytes = needs.per_example(inputs, targets, settings.gradient_checkpointing)
    examples = min(settings.micro_batch_size, recipe.batch_size)
    memory = needs.fixed | {"activations": needs.per_pass(inputs, targets) + examples * example_bytes}

    # A new checkpoint is whole before the oldest is removed.
    saves = math.ceil(recipe.steps / settings.save_every_steps)
    checkpoints = min(settings.keep_checkpoints + 1, saves)
    disk = {"checkpoints": checkpoints * (weight_bytes + optimiser_bytes), "model": weight_bytes}

    languages = {language: _language_costs(mixture, language) for language in mixture.shares}
    # `myt5 prepare` writes a byte for each id, and no more than one epoch.
    prepared_bytes = sum(row["tokens"] / max(row["epochs"] or 1, 1) for row in languages.values())
    return {
        **result_header("pretraining_costs"),
        "parameters": parameters,
        "steps": recipe.steps,
        "tokens": run_tokens(recipe),
        "spelled_share": recipe.data.spelled_share,
        "flops": recipe.steps * recipe.batch_size * example_flops(config, inputs, targets),
        "languages": languages,
        "memory_bytes": memory | {"total": sum(memory.values())},
        "disk_bytes": disk | {"total": sum(disk.values())},
        "prepared_bytes": round(prepared_bytes),
    }


def batch_costs(config: T5Config, objective: Objective, rows: Batch, batch_size: int) -> tuple[int, float]:
    """The tokens of text that a whole batch trains on, and its operations, to judge by some of its rows."""
    if not isinstance(objective, Repair):
        flops = example_flops(config, rows["input_ids"].shape[1], rows["labels"].shape[1])
        return batch_size * objective.example_length, batch_size * flops
    lengths = row_lengths(rows)
    flops = fmean(example_flops(config, inputs, targets) for inputs, targets in lengths.T.tolist())
    return round(batch_size * lengths[1].mean()), batch_size * flops


def example_flops(config: T5Config, inputs: int, targets: int) -> float:
    """The operations of one example's matrix products, forwards and backwards.

    What gradient checkpointing computes again does not count.
    """
    attention_width = config.num_heads * config.d_kv
    # These count multiplications for one token.
    projection = config.d_model * attention_width
    feed_forward_matrices = 3 if config.is_gated_act else 2
    feed_forward = feed_forward_matrices * config.d_model * config.d_ff
    per_attended_token = 2 * attention_width  # its score, and its share of the output

    encoder_layer = inputs * (4 * projection + feed_forward + inputs * per_attended_token)
    attended = inputs + targets
    decoder_layer = targets * (6 * projection + feed_forward + attended * per_attended_token)
    decoder_layer += inputs * 2 * projection  # the keys and values of the encoder's output
    head = targets * config.d_model * config.vocab_size
    layers = config.num_layers * encoder_layer + config.num_decoder_layers * decoder_layer
    return _FLOPS_PER_MULTIPLICATION * (layers + head)


def memory_needs(recipe: PretrainingRecipe, processes: int = 1, is_sharded: bool = False) -> MemoryNeeds:
    """Describes what each process needs for this recipe."""
    return MemoryNeeds(
        model_config(recipe),
        recipe.optimiser.kind,
        half=computes_in_half(recipe.run.precision),
        dropout=bool(recipe.model.dropout),
        processes=processes,
        is_sharded=is_sharded,
    )


def model_config(recipe: PretrainingRecipe) -> T5Config:
    """The config of the model that the recipe trains."""
    if not recipe.init_from:
        return create_config(str(recipe.model.size))
    checkpoint = Checkpoint(expand_path(recipe.init_from)).require_torch_weights("pretraining")
    return T5Config.from_dict((checkpoint.base or checkpoint).config)


def widest_example(objective: Objective) -> Lengths:
    """The most input tokens, and the most target tokens, that a batch can have."""
    length = objective.example_length
    if isinstance(objective, Repair):
        return Lengths(length, length)
    if not isinstance(objective, SpanCorruption):
        return Lengths(length // 2 + 1, length)
    example = objective(np.zeros((1, length), np.int64), np.random.default_rng(0))
    return Lengths(example["input_ids"].shape[1], example["labels"].shape[1])


def _language_costs(mixture: Mixture, language: str) -> Record:
    share = mixture.shares[language]
    tokens = share * run_tokens(mixture.recipe)
    available = mixture.available_ids(language)
    return {
        "size": mixture.sizes[language],
        "share": share,
        "tokens": round(tokens),
        "epochs": tokens / available if available else None,
    }
