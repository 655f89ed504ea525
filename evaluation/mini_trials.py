"""The short trials by which the recipe `myt5-mini` was chosen. Needs MYT5_REFERENCE_DATA.

Each arm pretrains the tiny model for a few minutes of one core, fine-tunes it briefly on three
tasks, and scores it on their dev sets. Arms have as many steps as take about the same time.
Finished arms are kept, so the script can be stopped and started again, or run twice side by side.
"""

import argparse
import os
from pathlib import Path
from random import Random

import torch
from result_files import record

import myt5_hf
from myt5_hf.data.corruptions import corrupt
from myt5_hf.data.parallel import read_parallel
from myt5_hf.files.text import read_lines

DATA = Path(os.environ["MYT5_REFERENCE_DATA"])
COMMON = {
    "model.size": "tiny",
    "steps": 700,
    "batch_size": 64,
    "optimiser.kind": "muon",
    "optimiser.learning_rate": 0.03,
    "optimiser.warmup_steps": 30,
    "optimiser.schedule": "cosine",
    "optimiser.weight_decay": 0,
    "objective.input_length": 512,
    "objective.median_length": 20,
    "objective.typo_rate": 0.08,
    "objective.noise_density": 0.15,
    "objective.damage.masks": 0.4,
    "data.spelled_share": 0.75,
    "data.validation_documents": 50,
}
ADAMW = {"optimiser.kind": "adamw_scaled"}
# A model needs 400 to 600 steps to find out how to copy, and in a short run that decides the score.
# So only these arms start from scratch, and the others go on from the first of them.
FROM_SCRATCH = {"adamw": ADAMW | {"steps": 760}, "muon": {}}
FURTHER = {
    "then adamw": ADAMW | {"steps": 500},
    "then muon": {"steps": 450},
    "then adamw, shorter": ADAMW | {"objective.median_length": 10, "steps": 800},
    "then adamw, more damage": ADAMW
    | {"objective.typo_rate": 0.15, "objective.noise_density": 0.3, "objective.damage.masks": 0.7, "steps": 500},
}
ARMS = FROM_SCRATCH | FURTHER
FINETUNING = {"recipe": "tiny", "spelled": True, "normalise": "nfd"}
QUICK = {"batch_size": 32, "run.micro_batch_size": 32, "run.precision": "bf16", "validation_examples": 400}


def phrases(lines: list[str]) -> list[tuple[str, str]]:
    """The first six words of each line, without their accents and with them."""
    clean = [" ".join(line.split()[:6]) for line in lines]
    return [(corrupt(text, ["marks"], Random(0)), text) for text in clean]


def inflection(language: str) -> dict[str, list[tuple[str, str]]]:
    folder = DATA / "as_published/sigmorphon2018_medium"
    splits = {}
    for split, name in (("train", "train-medium"), ("validation", "dev")):
        rows = [line.split("\t") for line in read_lines(folder / f"{language}-{name}")]
        splits[split] = [(f"{lemma} {features}", form) for lemma, form, features in rows]
    return splits


def run_arm(arm: str, runs: Path) -> dict[str, float]:
    folder = runs / arm
    settings = COMMON | ARMS[arm]
    if arm in FURTHER:
        settings |= {"init_from": runs / "adamw/base", "seed": 1}
    base = myt5_hf.pretrain("myt5-mini-1", DATA / "corpus", output=folder / "base", settings=settings, resume=True)
    figures = {"pretraining seconds": base.training_seconds}

    vietnamese = read_parallel(DATA / "flores200_dataset.tar.gz", "dev", ["vie_Latn"])["vie_Latn"]
    accents = {"train": phrases(list(read_lines(DATA / "corpus/vie_Latn.txt.xz"))), "validation": phrases(vietnamese)}
    tasks = {"Turkish": inflection("turkish"), "Finnish": inflection("finnish"), "Vietnamese": accents}
    for name, data in tasks.items():
        metric = "wer" if data is accents else "exact_match"
        options = {"max_steps": 300, "metric": metric, "settings": QUICK, "resume": True, **FINETUNING}
        result = myt5_hf.finetune(folder / "base", data, output=folder / name, **options)
        figures[f"{name} {metric}"] = result.validation.score
    return {name: round(value, 1) for name, value in figures.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("arms", nargs="*", default=list(ARMS))
    parser.add_argument("--runs", type=Path, default=Path("runs/mini-trials"))
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results/mini-trials.json")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    for arm in arguments.arms:
        record(arguments.results, arm, run_arm(arm, arguments.runs))


if __name__ == "__main__":
    main()
