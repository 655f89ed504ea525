"""What makes adapting quickest? Moves one tiny UTF-8 model to the bundled inventory in several ways.

Each trial is scored on the corpus's held-out documents, in bits a UTF-8 byte. Needs MYT5_REFERENCE_DATA, and resumes.
"""

import argparse
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch
from accelerate import Accelerator
from compare_encodings import RUNS, SETTINGS, STEPS, trained

from myt5_hf import load_model
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import Codec, load_codec, utf8_codec
from myt5_hf.codec.layout import BYTE_OFFSET
from myt5_hf.codec.rules import pack_rules, unpack_rules
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import read_result, result_header
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.pretraining.adaptation import same_text_batches
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.pretraining.steps import train_step, validate
from myt5_hf.pretraining.streamed import Batches

LEADS = slice(0x42 + BYTE_OFFSET, 0x5A + BYTE_OFFSET)


@dataclass(frozen=True)
class Trial:
    steps: int = STEPS // 10
    rate: float = 0.02
    warmup: int = 10
    fresh_leads: bool = False
    embedding_steps: int = 0
    """For so many steps only the embeddings and the head learn."""
    short_code_steps: int = 0
    """For so many steps there are no four-byte codes."""
    utf8: bool = False


TRIALS = {
    "the parent's rate": Trial(),
    "half the rate": Trial(rate=0.01),
    "twice the rate": Trial(rate=0.04),
    "four times the rate": Trial(rate=0.08),
    "a warm-up of a quarter": Trial(warmup=60),
    "fresh rows for lead bytes": Trial(fresh_leads=True),
    "embeddings first": Trial(embedding_steps=40),
    "four-byte codes last": Trial(short_code_steps=80),
    "going on in UTF-8": Trial(utf8=True),
}


def score(model: Any, codec: Codec, batches: Batches, accelerator: Accelerator) -> float:
    held_out = {name: same_text_batches(batches.held_out(name), [codec], batches.recipe)[0] for name in batches.shares}
    return validate(model, held_out, 16, accelerator)["bits_per_utf8_byte"]


def adapt(model: Any, trial: Trial, accelerator: Accelerator) -> float:
    recipe, codec = load_pretraining_recipe("compare-encodings", SETTINGS), utf8_codec() if trial.utf8 else load_codec()
    schedule = replace(recipe.optimiser, learning_rate=trial.rate, warmup_steps=trial.warmup)
    batches = Batches(recipe := replace(recipe, steps=trial.steps, optimiser=schedule, seed=1), codec)
    early = batches
    if trial.short_code_steps:
        short = pack_rules(rule for rule in unpack_rules(codec.maps.merge) if len(rule[1]) < 4)
        early = Batches(replace(recipe, seed=2), Codec(ByteMaps(codec.maps.decompose, short)))
    for weight in (model.shared.weight, model.lm_head.weight) if trial.fresh_leads else ():
        weight.data[LEADS] = weight.data.mean(0) + weight.data.std() * torch.randn_like(weight.data[LEADS])
    fuse_layers(model)
    model, optimiser = accelerator.prepare(model.train(), OPTIMISERS[schedule.kind](model.parameters(), trial.rate))
    for step in range(1, trial.steps + 1):
        for name, parameter in model.named_parameters():
            parameter.requires_grad = step > trial.embedding_steps or name.startswith(("shared", "lm_head"))
        batch = (early if step <= trial.short_code_steps else batches).next(step)
        train_step(model, optimiser, batch, step, recipe, accelerator)
    return score(model, codec, batches, accelerator)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=RUNS)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/adaptation-trials.json")
    args = parser.parse_args()
    parent = trained(args.runs, "utf8", 0)
    scores = read_result(args.output)["bits_per_utf8_byte"] if args.output.exists() else {}
    for name, trial in {"the parent": Trial(steps=1, rate=1e-12, utf8=True), **TRIALS}.items():
        if name not in scores:
            torch.manual_seed(0)
            start = load_model(parent, attn_implementation="eager")
            scores[name] = adapt(start, trial, Accelerator(cpu=True, mixed_precision="bf16"))
            write_json(args.output, result_header("adaptation_trials") | {"bits_per_utf8_byte": scores}, force=True)
        print(f"{name}: {scores[name]:.3f}", flush=True)
