"""Trains a tiny model to correct typos, and counts the outputs that drafts, bf16 and exports change.

Its sentences are random runs of common English words. Needs MYT5_REFERENCE_DATA. Training resumes.
"""

import argparse
import json
import lzma
import random
import re
import sys
from collections import Counter
from pathlib import Path
from typing import Any

from myt5_hf import generate, load_model
from myt5_hf.benchmarks.generation import with_typos
from myt5_hf.cli.main import main
from myt5_hf.files.outputs import write_json, write_text
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import result_header
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.publishing.export import export

LONGEST_OUTPUT = 128


def examples(words: list[str], count: int, seed: int) -> list[dict[str, str]]:
    generator = random.Random(seed)
    sentences = [" ".join(generator.choices(words, k=generator.randint(3, 6))) for _ in range(count)]
    return [{"input": with_typos(sentence, generator), "target": sentence} for sentence in sentences]


def train(data: str, runs: Path, words: list[str]) -> Path:
    lines = "".join(json.dumps(example) + "\n" for example in examples(words, 50_000, 0))
    write_text(runs / "train.jsonl", lines, force=True)
    start = ["init", runs / "start", "--size", "tiny", "--byte-maps", f"{data}/published/byte_maps.json.gz", "--force"]
    training = ["finetune", "--task", "pairs", "--recipe", "tiny", "--max-steps", 3000, "--resume"]
    training += ["--model", runs / "start", "--data", runs / "train.jsonl", "--output", runs / "model"]
    for command in (start, training):
        if status := main(list(map(str, command))):
            sys.exit(status)
    return runs / "model"


class Collector:
    def __init__(self) -> None:
        self.texts = [""]

    def show(self, text: str) -> None:
        self.texts[-1] += text

    def end(self) -> None:
        self.texts.append("")


def differing(first: list[str], second: list[str]) -> int:
    return sum(one != other for one, other in zip(first, second, strict=True))


def changes(folder: Path, texts: list[str]) -> tuple[list[str], dict[str, Any]]:
    model, tokenizer, half = load_model(folder), load_tokenizer(folder), load_model(folder, dtype="bfloat16")

    def outputs(model: Any = model, **settings: Any) -> list[str]:
        return generate(model, tokenizer, texts, max_new_tokens=LONGEST_OUTPUT, **settings)

    ids = model.generate(**tokenizer(texts, padding=True, return_tensors="pt"), max_length=LONGEST_OUTPUT + 1)
    stock, plain, streamed = tokenizer.batch_decode(ids, True), outputs(draft=False), Collector()
    outputs(streamer=streamed)
    counts = {
        "unconstrained, against model.generate": differing(outputs(draft=False, constrained=False), stock),
        "unconstrained drafts, against model.generate": differing(outputs(constrained=False), stock),
        "drafts, batched": differing(outputs(), plain),
        "drafts, one by one": differing(outputs(batch_size=1), plain),
        "drafts, streamed": differing(streamed.texts[:-1], plain),
        "bf16": differing(outputs(half, draft=False), plain),
        "drafts in bf16, against bf16": differing(outputs(half), outputs(half, draft=False)),
    }
    exports = {
        dtype: export(Checkpoint(folder), folder.with_name(f"{folder.name}-{dtype}"), dtype, True, texts)["check"]
        for dtype in ("fp32", "int8")
    }
    return plain, {"inputs": len(texts), "changed": counts, "exports": exports}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs/typos"))
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/typo-corrector.json")
    args = parser.parse_args()
    data = expand_path("${MYT5_REFERENCE_DATA}")
    with lzma.open(f"{data}/corpus/eng_Latn.txt.xz", "rt", encoding="utf-8") as file:
        words = [word for word, _ in Counter(re.findall(r"\b[a-z]{4,9}\b", file.read())).most_common(200)]
    test = examples(words, 500, 1)
    found, result = changes(train(data, args.runs, words), [example["input"] for example in test])
    result["corrected"] = len(test) - differing(found, [example["target"] for example in test])
    write_json(args.output, result_header("typo_corrector") | result, force=True)
    print(json.dumps(result, indent=1))
