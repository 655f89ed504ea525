"""The tiny model's training step on one core, with and without its fused layers, beside the matrix-product rate."""

import argparse
import json
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import torch
from accelerate import Accelerator

from myt5_hf import create_model
from myt5_hf.benchmarks.timing import seconds
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import result_header
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.pretraining.dry_run import example_flops
from myt5_hf.pretraining.objectives import create_objective
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.pretraining.steps import train_step
from myt5_hf.process import SPAWN, describe_processor

ROUNDS, SIDE = 30, 1536


@cache
def set_up(fused: bool) -> tuple[Any, ...]:
    torch.set_num_threads(1)
    recipe, random = load_pretraining_recipe("tiny"), np.random.default_rng(0)
    objective, model = create_objective(recipe.objective), create_model("tiny", "utf8", dropout_rate=0.0).train()
    if fused:
        fuse_layers(model)
    batch = objective(random.integers(3, 250, (recipe.batch_size, objective.example_length)), random)
    return model, OPTIMISERS[recipe.optimiser.kind](model.parameters(), 0.01), batch, 1, recipe, Accelerator(cpu=True)


def step_rate(fused: bool) -> float:
    model, _, batch, *_ = arguments = set_up(fused)
    rows, inputs = batch["input_ids"].shape
    return rows * example_flops(model.config, inputs, batch["labels"].shape[1]) / seconds(train_step, *arguments) / 1e9


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/tiny-step.json")
    output, square = parser.parse_args().output, torch.rand(SIDE, SIDE)
    torch.set_num_threads(1)
    # Fusing changes the allocator's settings, so each has a process.
    with ProcessPoolExecutor(1, SPAWN) as plain, ProcessPoolExecutor(1, SPAWN) as fused:
        rounds = [
            {
                "matrix_product": 2 * SIDE**3 / seconds(torch.mm, square, square) / 1e9,
                "plain": plain.submit(step_rate, False).result(),
                "fused": fused.submit(step_rate, True).result(),
            }
            for _ in range(ROUNDS)
        ]
    result = {
        "device": describe_processor(),
        "gigaflops": {name: median(r[name] for r in rounds) for name in rounds[0]},
    }
    write_json(output, result_header("tiny_step") | result, force=True)
    print(json.dumps(result, indent=1))
