"""Does a shorter encoding model better? Pretrains the tiny model on each encoding, with three seeds.

It also adapts the UTF-8 models to the bundled inventory, and compares the BPEB of all on FLORES devtest and the
Universal Declaration. Needs MYT5_REFERENCE_DATA. Each run resumes, so the script can be stopped and started again.
"""

import argparse
import sys
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, stdev
from typing import Any

from myt5_hf.cli.main import main
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import read_result, result_header
from myt5_hf.pretraining.recipe import load_pretraining_recipe

RECIPE = "compare-encodings"
STEPS = 2400
SEEDS = (0, 1, 2)
SETTINGS = [f"steps={STEPS}", "data.path=${MYT5_REFERENCE_DATA}/corpus", "model.attention=eager"]
INVENTORIES = {"utf8": "utf8", "released": "${MYT5_REFERENCE_DATA}/published/byte_maps.json.gz", "bundled": "bundled"}
# The arm "mixed" has the bundled inventory, and this share of its pretraining documents is spelled.
SPELLED_SHARE = 0.1
ADAPTATION_STEPS = {"adapted-tenth": STEPS // 10, "adapted": STEPS // 5, "adapted-half": STEPS // 2}
ARMS = (*INVENTORIES, "mixed", *ADAPTATION_STEPS)
TEXTS = {"devtest": "flores200_dataset.tar.gz", "udhr": "udhr.tar.gz"}
RUNS = Path("runs/compare")
RESULTS = Path(__file__).parent / "results"


def myt5(*arguments: object) -> None:
    if status := main(list(map(str, arguments))):
        sys.exit(status)


def trained(runs: Path, arm: str, seed: int) -> Path:
    """The folder of an arm's model, which is trained unless it is there."""
    folder = runs / f"{arm}-{seed}"
    if (folder / "results.json").exists():
        return folder
    settings = [*SETTINGS, f"seed={seed}"]
    if arm in ADAPTATION_STEPS:
        command = ["adapt", trained(runs, "utf8", seed)]
        schedule = load_pretraining_recipe("adapt-tiny").optimiser
        settings.append(f"steps={ADAPTATION_STEPS[arm]}")
        settings.append(f"optimiser.learning_rate={schedule.learning_rate}")
        settings.append(f"optimiser.warmup_steps={schedule.warmup_steps}")
    elif arm == "mixed":
        command = ["pretrain", "--byte-maps", "bundled"]
        settings.append(f"data.spelled_share={SPELLED_SHARE}")
    else:
        command = ["pretrain", "--byte-maps", INVENTORIES[arm]]
    myt5(*command, "--recipe", RECIPE, "--output", folder, "--resume", *(f"--set={one}" for one in settings))
    return folder


def bpeb(model: Path, text: str) -> dict[str, Any]:
    """A model's BPEB on one of `TEXTS`, in the languages that it was trained on."""
    output = model.with_name(f"{model.name}-{text}.json")
    if not output.exists():
        languages = ",".join(load_pretraining_recipe(RECIPE).data.languages or ())
        if text == "udhr":
            languages = languages.replace("zho_", "cmn_")
        source = expand_path(f"${{MYT5_REFERENCE_DATA}}/{TEXTS[text]}")
        myt5("bpeb", "--model", model, "--flores", source, "--languages", languages, "-o", output)
    return read_result(output)


def over_seeds(values: Sequence[float]) -> dict[str, Any]:
    return {"mean": fmean(values), "deviation": stdev(values), "seeds": list(values)}


def summary(results: Sequence[dict[str, Any]]) -> dict[str, Any]:
    return {
        "bpeb": over_seeds([result["mean"] for result in results]),
        # The Declaration's Vietnamese is stored decomposed, which no model here has seen.
        "bpeb_without_vietnamese": over_seeds(
            [fmean(row["bpeb"] for name, row in r["languages"].items() if name != "vie_Latn") for r in results]
        ),
        "spread_of_languages": over_seeds([result["spread"] for result in results]),
        "languages": {name: fmean(r["languages"][name]["bpeb"] for r in results) for name in results[0]["languages"]},
    }


def record_arm(results: Path, runs: Path, arm: str) -> None:
    """Runs all of an arm's seeds, and replaces its row in the results."""
    models = [trained(runs, arm, seed) for seed in SEEDS]
    row = {text: summary([bpeb(model, text) for model in models]) for text in TEXTS}
    file = results / "encodings.json"
    table = read_result(file) if file.exists() else result_header("comparison") | {"arms": {}}
    table["arms"][arm] = row
    write_json(file, table, force=True)
    if arm in INVENTORIES:
        for_figures = bpeb(models[0], "devtest")
        for language in for_figures["languages"].values():
            del language["sentences"]  # a thousand numbers for each language stay with the runs
        write_json(results / f"bpeb-{arm}.json", for_figures, force=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "only", nargs="*", metavar="ARM[:SEED]", help="only these arms; a single seed is trained but not scored"
    )
    parser.add_argument("--runs", type=Path, default=RUNS)
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    for name in args.only or ARMS:
        arm, *seed = name.split(":")
        if seed:
            trained(args.runs, arm, int(seed[0]))
        else:
            record_arm(args.results, args.runs, arm)
