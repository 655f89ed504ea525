"""Do codes help or hurt on tasks? Fine-tunes the models of compare_encodings.py, with codes and spelled.

Needs MYT5_REFERENCE_DATA. Finished runs are kept, so the script can be stopped and started again.
An arm is named for its pretrained model, and then for how it is fine-tuned:

    +spelled      on spelled text
    +equal-time   for more steps, which take as long as the spelled arm's
    +dropout      with a tenth of the codes left out at random, as in BPE-dropout
"""

import argparse
import random
import time
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import Any

import compared_tasks as tasks
import numpy as np
import torch
from compare_encodings import RESULTS, RUNS, SEEDS, over_seeds, trained
from transformers import AutoTokenizer

from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import Codec
from myt5_hf.codec.rules import pack_rules, unpack_rules
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import read_result, result_header

CODED_ARMS = ("released", "bundled", "adapted")
SPELLED_ARMS = ("released+spelled", "bundled+spelled", "adapted+spelled", "mixed+spelled")
ARMS_OF_TASK = {
    "ner": ("utf8", *CODED_ARMS, *SPELLED_ARMS, "bundled+equal-time"),
    "typos": ("utf8", *CODED_ARMS, *SPELLED_ARMS, "bundled+equal-time", "bundled+dropout"),
    "parsing": ("utf8", "bundled", "bundled+spelled", "bundled+equal-time"),
}
STEPS = {"ner": 1200, "typos": 1200, "parsing": 800}
# Fixed, so that a run can be repeated. The results show how nearly the times agree.
EQUAL_TIME_STEPS = {"ner": 2100, "typos": 1650, "parsing": 1100}
DROPPED_SHARE = 0.1
THINNED_INVENTORIES = 8


def thinned(codec: Codec) -> list[Codec]:
    """Codecs that each lack another random share of the rules. The codes keep their meaning."""
    rules = list(unpack_rules(codec.maps.merge))
    generator = np.random.default_rng(0)
    codecs = []
    for _ in range(THINNED_INVENTORIES):
        is_kept = (generator.random(len(rules)) >= DROPPED_SHARE).tolist()
        merge = pack_rules(rule for rule, kept in zip(rules, is_kept, strict=True) if kept)
        codecs.append(Codec(ByteMaps(codec.maps.decompose, merge), known_good=True))
    return codecs


def fine_tune_and_score(folder: Path, task: str, ways: Sequence[str], seed: int) -> dict[str, Any]:
    """Makes one run. Its time is the processor's, for one thread."""
    tokenizer = AutoTokenizer.from_pretrained(folder, **({"spelled": True} if "spelled" in ways else {}))
    steps = EQUAL_TIME_STEPS[task] if "equal-time" in ways else STEPS[task]
    random.seed(seed)
    torch.manual_seed(seed)
    torch.set_num_threads(1)
    if task == "ner":
        examples = tasks.ner_examples(steps)
        train = tasks.train_tagger
    elif task == "typos":
        examples = tasks.typo_examples()
        codecs = thinned(tokenizer.codec) if "dropout" in ways else ()
        train = partial(tasks.train_on_pairs, batch_size=48, max_new_tokens=48, codecs=codecs)
    else:
        examples = tasks.parsing_examples()
        train = partial(tasks.train_on_pairs, batch_size=16, max_new_tokens=96)

    started = time.process_time()
    scorer = train(folder, tokenizer, examples.train, steps)
    return {
        "steps": steps,
        "training_seconds": time.process_time() - started,
        "validation": {language: scorer(found) for language, found in examples.validation.items()},
        "test": {language: scorer(found) for language, found in examples.test.items()},
    }


def measured(runs: Path, task: str, arm: str, seed: int) -> dict[str, Any]:
    """The result of one run, which is made unless it is there."""
    if arm not in ARMS_OF_TASK.get(task, ()):
        raise SystemExit(f"there is no run {task}:{arm}; the tasks and their arms are {ARMS_OF_TASK}")
    output = runs / f"{arm}-{seed}-{task}.json"
    if not output.exists():
        model, *ways = arm.split("+")
        figures = fine_tune_and_score(trained(runs, model, seed), task, ways, seed)
        write_json(output, result_header("task") | figures)
    return read_result(output)


def summary(results: list[dict[str, Any]]) -> dict[str, Any]:
    """An arm's figures over its seeds. `score` and `languages` are those of the test set."""
    languages = results[0]["test"]
    return {
        "steps": results[0]["steps"],
        "training_seconds": fmean(result["training_seconds"] for result in results),
        "validation": over_seeds([fmean(result["validation"].values()) for result in results]),
        "score": over_seeds([fmean(result["test"].values()) for result in results]),
        "languages": {name: fmean(result["test"][name] for result in results) for name in languages},
    }


def record_arm(results: Path, runs: Path, task: str, arm: str) -> None:
    """Runs all of an arm's seeds, and replaces its row in the results."""
    row = summary([measured(runs, task, arm, seed) for seed in SEEDS])
    file = results / "encodings-tasks.json"
    table = read_result(file) if file.exists() else result_header("task_comparison")
    table.setdefault(task, {})[arm] = row
    write_json(file, table, force=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument(
        "only", nargs="*", metavar="TASK:ARM[:SEED]", help="only these arms; a single seed is run but not recorded"
    )
    parser.add_argument("--runs", type=Path, default=RUNS)
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    everything = [f"{task}:{arm}" for task, arms in ARMS_OF_TASK.items() for arm in arms]
    for name in args.only or everything:
        task, arm, *seed = name.split(":")
        if seed:
            print(name, measured(args.runs, task, arm, int(seed[0])), flush=True)
        else:
            record_arm(args.results, args.runs, task, arm)


if __name__ == "__main__":
    main()
