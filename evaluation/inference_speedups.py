"""What makes inference fast: `myt5 generate` and `myt5 bpeb` against the obvious script, an optimisation at a time.

The obvious script has stock's tokenizer, fp32, and batches of 8 in file order. The weights are random, so each
generated text is held to its input's length. Loading is not timed. Needs MYT5_REFERENCE_DATA.
"""

import argparse
import copy
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

from myt5_hf import MyT5Tokenizer, ValidCodesLogitsProcessor, create_model, generate, load_model
from myt5_hf.cli.printing import print_table
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL
from myt5_hf.finetuning.tasks import read_split
from myt5_hf.inputs.outputs import write_json
from myt5_hf.inputs.parallel import read_parallel
from myt5_hf.inputs.recipes import expand_path
from myt5_hf.inputs.results import result_header
from myt5_hf.measures.bpeb import sentence_losses
from myt5_hf.model.batching import encode_texts
from myt5_hf.model.generation import GenerationSettings, generate_ids
from myt5_hf.model.runtime import describe_device, prepare_for_inference

OBVIOUS_BATCH = 8


def in_eights(texts: list[str]) -> list[list[str]]:
    return [texts[start : start + OBVIOUS_BATCH] for start in range(0, len(texts), OBVIOUS_BATCH)]


def obvious_generate(model: Any, stock: Any, texts: list[str]) -> list[str]:
    outputs = []
    for group in in_eights(texts):
        batch = stock(group, padding=True, return_tensors="pt")
        lengths = batch.attention_mask.sum(dim=1)

        def end_at_length(ids: torch.Tensor, scores: torch.Tensor, lengths: torch.Tensor = lengths) -> torch.Tensor:
            scores[:, EOS_ID] = torch.where(ids.shape[1] >= lengths, torch.inf, -torch.inf)
            return scores

        outputs += stock.batch_decode(model.generate(**batch, logits_processor=[end_at_length]), True)
    return outputs


@torch.inference_mode()
def obvious_losses(model: Any, stock: Any, texts: list[str]) -> list[float]:
    losses = []
    for group in in_eights(texts):
        targets = stock(group, padding=True, return_tensors="pt")
        labels = targets.input_ids.masked_fill(targets.attention_mask == 0, IGNORED_LABEL)
        logits = model(**stock([" "] * len(group), return_tensors="pt"), labels=labels).logits
        losses += torch.nn.functional.cross_entropy(logits.transpose(1, 2), labels, reduction="none").sum(1).tolist()
    return losses


class Timed:
    def __init__(self, processor: Any) -> None:
        self.processor, self.seconds = processor, 0.0

    def __call__(self, ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        started = time.perf_counter()
        scores = self.processor(ids, scores)
        self.seconds += time.perf_counter() - started
        return scores


def ladder(steps: dict[str, Callable[[], Any]]) -> tuple[list[dict[str, Any]], list[Any]]:
    rows, outputs = [], []
    for name, work in steps.items():
        started = time.perf_counter()
        outputs.append(work())
        rows.append({"step": name, "seconds": time.perf_counter() - started})
        rows[-1]["speedup"] = rows[0]["seconds"] / rows[-1]["seconds"]
    return rows, outputs


def measure(size: str, texts: list[str], maps: str, with_compile: bool) -> dict[str, Any]:
    torch.manual_seed(0)
    tokenizer = MyT5Tokenizer(maps)
    with tempfile.TemporaryDirectory() as folder:
        stock = StockTokenizer(tokenizer.save_vocabulary(folder)[0])
    full = create_model(size, tokenizer.codec).eval()
    half = prepare_for_inference(copy.deepcopy(full), "cpu", "bf16")
    processors: list[Timed] = []

    def ours(model: Any, texts: list[str], batch_size: int = GenerationSettings.batch_size) -> list[str]:
        inputs = encode_texts(tokenizer, texts)
        processors.append(Timed(ValidCodesLogitsProcessor(tokenizer)))
        settings, lengths = GenerationSettings(batch_size=batch_size), [len(row) for row in inputs]
        return tokenizer.batch_decode(generate_ids(model, inputs, settings, processors[-1:], None, lengths), True)

    models = {"bf16": half}
    if with_compile:
        models["bf16, compiled"] = prepare_for_inference(copy.deepcopy(half), "cpu", "bf16", compile=True)
    for model in (full, *models.values()):
        ours(model, ["Warm", "up, now", "too"])
        sentence_losses(model, tokenizer.codec, ["Warm", "up", "up"], " ")
    processors.clear()
    generation, _ = ladder(
        {
            "the obvious script": lambda: obvious_generate(full, stock, texts),
            "sorted by length, finished rows dropped": lambda: ours(full, texts, OBVIOUS_BATCH),
            "and batches of 64": lambda: ours(full, texts),
            **{f"and {name}": lambda model=model: ours(model, texts) for name, model in models.items()},
        }
    )
    for row, processor in zip(generation, [None, *processors], strict=True):
        row["logits_processor_pct"] = processor and 100 * processor.seconds / row["seconds"]
    scoring, losses = ladder(
        {
            "the obvious script": lambda: obvious_losses(full, stock, texts),
            "sorted by length, a token budget, one encoder pass": lambda: sentence_losses(
                full, tokenizer.codec, texts, " "
            ),
            **{f"and {n}": lambda m=m: sentence_losses(m, tokenizer.codec, texts, " ") for n, m in models.items()},
        }
    )
    for row, found in zip(scoring, losses, strict=True):
        row["largest_change_pct"] = float(100 * np.abs(np.array(found) / losses[0] - 1).max())
    return {"device": describe_device(full.device), "size": size, "generate": generation, "bpeb": scoring}


def changes_on_trained(folder: str, texts: list[str]) -> dict[str, float]:
    """Random weights have no opinions to change, so outputs are compared on a trained model."""
    tokenizer, full = MyT5Tokenizer.from_pretrained(folder), load_model(folder)
    half = prepare_for_inference(load_model(folder), "cpu", "bf16")
    plain = []
    for group in in_eights(texts):
        plain += tokenizer.batch_decode(
            full.generate(**tokenizer(group, padding=True, return_tensors="pt"), max_length=129), True
        )
    changes = {}
    for name, model in (("fp32", full), ("bf16", half)):
        outputs = generate(model, tokenizer, texts, max_new_tokens=128, constrained=False)
        changes[f"{name}_texts_changed_pct"] = 100 * float(np.mean(np.array(outputs) != np.array(plain)))
    losses = [np.array(sentence_losses(model, tokenizer.codec, texts, "")) for model in (full, half)]
    return changes | {
        "texts": len(texts),
        "bf16_mean_loss_change_pct": float(100 * (losses[1].sum() / losses[0].sum() - 1)),
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", default="small")
    parser.add_argument("--sentences", type=int, default=64)
    parser.add_argument("--compile", action="store_true")
    parser.add_argument("--trained", metavar="MODEL", help="a fine-tuned semantic parser, to measure changes in output")
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/speedups.json")
    args = parser.parse_args()
    data = expand_path("${MYT5_REFERENCE_DATA}")
    parallel = read_parallel(f"{data}/flores200_dataset.tar.gz")
    mixed = random.Random(0).sample([line for lines in parallel.values() for line in lines], args.sentences)
    result = result_header("speedups") | measure(args.size, mixed, f"{data}/published/byte_maps.json.gz", args.compile)
    if args.trained:
        queries = read_split("semantic_parsing", Path(data, "tasks"), "test").values()
        result["trained"] = changes_on_trained(
            args.trained, [example.input for found in queries for example in found[:50]]
        )
    write_json(args.output, result | {"sentences": args.sentences}, force=True)
    for table in ("generate", "bpeb"):
        print_table(result[table])
