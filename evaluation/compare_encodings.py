"""Does a shorter encoding model better? Pretrains the tiny model on each encoding with three seeds, adapts the UTF-8
ones to the bundled inventory, and compares BPEB on FLORES devtest and the Universal Declaration.

Needs MYT5_REFERENCE_DATA. Each run resumes, so the script can be stopped and started again.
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

RECIPE, STEPS, SEEDS = "compare-encodings", 2400, (0, 1, 2)
SETTINGS = [f"steps={STEPS}", "data.path=${MYT5_REFERENCE_DATA}/corpus", "model.attention=eager"]
FROM_SCRATCH = {"utf8": "utf8", "released": "${MYT5_REFERENCE_DATA}/published/byte_maps.json.gz", "bundled": "bundled"}
ADAPTED = {"adapted-tenth": STEPS // 10, "adapted": STEPS // 5, "adapted-half": STEPS // 2}
TEXTS = {"devtest": "flores200_dataset.tar.gz", "udhr": "udhr.tar.gz"}
RUNS, RESULTS = Path("runs/compare"), Path(__file__).parent / "results"


def myt5(*arguments: object) -> None:
    if status := main(list(map(str, arguments))):
        sys.exit(status)


def trained(runs: Path, arm: str, seed: int) -> Path:
    folder, settings = runs / f"{arm}-{seed}", [*SETTINGS, f"seed={seed}"]
    if not (folder / "results.json").exists():
        if arm in ADAPTED:
            command, schedule = ["adapt", trained(runs, "utf8", seed)], load_pretraining_recipe("adapt-tiny").optimiser
            settings += [f"steps={ADAPTED[arm]}", f"optimiser.learning_rate={schedule.learning_rate}"]
            settings += [f"optimiser.warmup_steps={schedule.warmup_steps}"]
        else:
            command = ["pretrain", "--byte-maps", FROM_SCRATCH[arm]]
        myt5(*command, "--recipe", RECIPE, "--output", folder, "--resume", *(f"--set={one}" for one in settings))
    return folder


def bpeb(model: Path, text: str) -> dict[str, Any]:
    if not (output := model.with_name(f"{model.name}-{text}.json")).exists():
        languages = ",".join(load_pretraining_recipe(RECIPE).data.languages or ())
        languages = languages.replace("zho_", "cmn_") if text == "udhr" else languages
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


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("only", nargs="*", metavar="ARM:SEED", help="make these runs and no summary, to share out work")
    parser.add_argument("--runs", type=Path, default=RUNS)
    parser.add_argument("--results", type=Path, default=RESULTS)
    args = parser.parse_args()
    for arm, seed in (name.split(":") for name in args.only):
        for text in TEXTS:
            bpeb(trained(args.runs, arm, int(seed)), text)
    if not args.only:
        models = {arm: [trained(args.runs, arm, seed) for seed in SEEDS] for arm in (*FROM_SCRATCH, *ADAPTED)}
        arms = {arm: {text: summary([bpeb(one, text) for one in models[arm]]) for text in TEXTS} for arm in models}
        write_json(args.results / "encodings.json", result_header("comparison") | {"arms": arms}, force=True)
        for arm in FROM_SCRATCH:  # the first seed's, for the figures
            result = bpeb(models[arm][0], "devtest")
            for row in result["languages"].values():
                del row["sentences"]  # a thousand numbers for each language stay with the runs
            write_json(args.results / f"bpeb-{arm}.json", result, force=True)
