"""What fine-tuning costs: peak memory with and without LoRA, and the time and memory of reading many pairs."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from itertools import cycle, islice
from pathlib import Path
from typing import Any

from myt5_hf.benchmarks.timing import in_fresh_process
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import result_header
from myt5_hf.process import describe_processor, reset_peak_resident, resident_mb

RUNS = {
    "full": [],
    "full, with gradient checkpointing": ["--set", "run.gradient_checkpointing=true"],
    "lora": ["--lora"],
}


def myt5(*arguments: Any) -> str:
    return subprocess.check_output([sys.executable, "-m", "myt5_hf", *map(str, arguments)], text=True)


def peak_memory(tasks: Path, folder: Path) -> dict[str, float]:
    """One step of 4 Swahili NER sentences in one pass, at the small shape, in fp32."""
    os.environ["MALLOC_MMAP_THRESHOLD_"] = "65536"  # or glibc keeps freed activations, and the peak says little
    myt5("init", folder / "small", "--size", "small")
    data = ["--task", "ner", "--data", tasks / "ner/train/sw.jsonl.gz", "--max-steps", 1, "--set", "batch_size=4"]
    common = ["finetune", *data, "--model", folder / "small", "--json"]
    printed = (myt5(*common, *flags, "--output", folder / str(index)) for index, flags in enumerate(RUNS.values()))
    return {name: json.loads(text)["peak_memory_mb"] for name, text in zip(RUNS, printed, strict=True)}


def read_pairs(path: Path) -> dict[str, Any]:
    """All that `myt5 finetune` does to its data before the first step."""
    from myt5_hf import MyT5Tokenizer
    from myt5_hf.data.examples import DataOptions
    from myt5_hf.finetuning.features import training_order
    from myt5_hf.finetuning.recipe import load_finetuning_recipe
    from myt5_hf.finetuning.training_data import read_training_data

    tokenizer, recipe = MyT5Tokenizer(), load_finetuning_recipe("pairs")
    reset_peak_resident()
    before, started = resident_mb(), time.perf_counter()
    data = read_training_data(recipe, path, DataOptions(), tokenizer)
    training_order(data.train, recipe)
    seconds, peak = time.perf_counter() - started, resident_mb(peak=True)
    figures = {"seconds": seconds, "memory_mb": before and peak and peak - before}
    return {"pairs": len(data.train.features), "file_mb": path.stat().st_size / 1e6, **figures}


def reading_costs(tasks: Path, folder: Path) -> list[dict[str, Any]]:
    from myt5_hf.data.text_lists import read_split

    pairs = [example._asdict() for found in read_split("translation", tasks, "train").values() for example in found]
    rows = []
    for count in (100_000, 1_000_000):
        with open(folder / "pairs.jsonl", "w", encoding="utf-8") as file:
            file.writelines(json.dumps(pair, ensure_ascii=False) + "\n" for pair in islice(cycle(pairs), count))
        rows.append(in_fresh_process(read_pairs, folder / "pairs.jsonl"))
    return rows


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/finetuning-costs.json")
    output, reference = parser.parse_args().output, Path(expand_path("${MYT5_REFERENCE_DATA}/tasks"))
    with tempfile.TemporaryDirectory() as temporary:
        costs = {
            "reading": reading_costs(reference, Path(temporary)),
            "peak_memory_mb": peak_memory(reference, Path(temporary)),
        }
    write_json(output, {**result_header("finetuning_costs"), "device": describe_processor(), **costs}, force=True)
