"""Fine-tunes the tiny model: on 32 real examples of each task, which it must learn, and on all of semantic parsing.

Needs MYT5_REFERENCE_DATA. Each run resumes, so the script can be stopped and started again.
"""

import argparse
import json
import sys
from collections import Counter
from pathlib import Path
from statistics import fmean
from typing import Any

from myt5_hf.cli.main import main
from myt5_hf.data.text_lists import read_split
from myt5_hf.files.outputs import write_json, write_text
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import read_result, result_header
from myt5_hf.scoring.metrics import METRICS

# For each task: a language with capitals and accents where the data has one, another in a non-Latin script, and steps.
SAMPLES = {
    "qa_in_lang": (["sw", "ko"], 200),
    "ner": (["yo", "am"], 200),
    "semantic_parsing": (["fr", "th"], 200),
    "translation": (["fr", "el"], 200),
}


def tune_and_test(task: str, model: str, data: Path, run: Path, steps: int, *options: str) -> dict[str, Any]:
    common = ["--task", task, "--data", str(data)]
    training = ["--model", model, "--output", str(run), "--recipe", "tiny", "--max-steps", str(steps), "--resume"]
    for command in (
        ["finetune", *common, *training, *options],
        ["evaluate", *common, "--model", str(run), "-o", f"{run}.json", "--force"],
    ):
        if status := main(command):
            sys.exit(status)
    return read_result(f"{run}.json")


def memorise(task: str, model: str, tasks: Path, runs: Path) -> dict[str, Any]:
    """Takes each language's 16 shortest distinct examples with a target, for speed."""
    languages, steps = SAMPLES[task]
    data = runs / f"{task}-32-data"
    for language, examples in read_split(task, tasks, "train", languages).items():
        distinct = {text: target for text, target in examples if target}
        shortest = sorted(distinct.items(), key=lambda pair: len("".join(pair)))[:16]
        lines = "".join(json.dumps({"input": text, "target": target}) + "\n" for text, target in shortest)
        for split in ("train", "test"):
            write_text(data / split / f"{language}.jsonl", lines, force=True)
    score = tune_and_test(task, model, data, runs / f"{task}-32", steps)["score"]
    return {"languages": languages, "steps": steps, "score": score}


def commonest_parse_score(tasks: Path) -> float:
    train, test = (read_split("semantic_parsing", tasks, split).values() for split in ("train", "test"))
    parse = Counter(target for examples in train for _, target in examples).most_common(1)[0][0]
    return fmean(METRICS["exact_match"].score([parse] * len(found), [e.target for e in found]) for found in test)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", help="a pretrained tiny model")
    parser.add_argument("--runs", type=Path, default=Path("runs/tasks"))
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args()
    tasks = Path(expand_path("${MYT5_REFERENCE_DATA}/tasks"))
    memorised = {task: memorise(task, args.model, tasks, args.runs) for task in SAMPLES}
    options = ["--set", "run.validate_every_steps=500", "--set", "validation_examples=50"]
    full = tune_and_test("semantic_parsing", args.model, tasks, args.runs / "tiny-parser", 2500, *options)
    write_json(args.results / "semantic-parsing.json", full, force=True)
    summary = {"memorised": memorised, "commonest_parse_score": commonest_parse_score(tasks)}
    write_json(args.results / "tiny-tasks.json", result_header("tiny_tasks") | summary, force=True)
