"""Does a shorter encoding model better? Pretrains the tiny model on each encoding, and compares BPEB on devtest.

Needs MYT5_REFERENCE_DATA. Each run resumes, so the script can be stopped and started again.
"""

import argparse
import sys
from pathlib import Path
from typing import Any

import numpy as np

from myt5_hf.cli.main import main
from myt5_hf.inputs.outputs import write_json
from myt5_hf.inputs.recipes import expand_path
from myt5_hf.inputs.results import read_result, result_header
from myt5_hf.measures.bootstrap import interval, resampled_sums
from myt5_hf.pretraining.recipe import load_pretraining_recipe

RECIPE = "compare-encodings"


def measure(runs: Path) -> dict[str, dict[str, Any]]:
    data = expand_path("${MYT5_REFERENCE_DATA}")
    arms = {
        "utf8": ["--set", "encoding=utf8"],
        "released": ["--byte-maps", f"{data}/published/byte_maps.json.gz"],
        "bundled": [],
    }
    languages = ",".join(load_pretraining_recipe(RECIPE).data.languages or ())
    for arm, options in arms.items():
        run, flores = str(runs / arm), f"{data}/flores200_dataset.tar.gz"
        for command in (
            ["pretrain", "--recipe", RECIPE, "--data", f"{data}/corpus", "--output", run, "--resume", *options],
            ["bpeb", "--model", run, "--flores", flores, "--languages", languages, "-o", f"{run}.json", "--force"],
        ):
            if status := main(command):
                sys.exit(status)
    return {arm: read_result(runs / f"{arm}.json") for arm in arms}


def compare(results: dict[str, dict[str, Any]]) -> dict[str, Any]:
    """A paired bootstrap: each resample takes the same sentences for every language and encoding."""
    values = np.array([[row["sentences"] for row in result["languages"].values()] for result in results.values()])
    sentences = values.shape[-1]
    sums = np.array(list(resampled_sums(values.reshape(-1, sentences).T)))
    resampled, observed = sums.reshape(len(sums), *values.shape[:2]) / sentences, values.mean(axis=-1)
    statistics = {
        "mean": lambda table, arm: table[..., arm, :].mean(axis=-1),
        "spread": lambda table, arm: table[..., arm, :].std(axis=-1),
        "mean_less_utf8": lambda table, arm: (table[..., arm, :] - table[..., 0, :]).mean(axis=-1),
    }
    return {
        name: {
            key: {"value": float(figure(observed, arm)), "interval": interval(figure(resampled, arm))}
            for key, figure in statistics.items()
        }
        for arm, name in enumerate(results)
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=Path, default=Path("runs/compare"))
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results")
    args = parser.parse_args()
    measured = measure(args.runs)
    write_json(args.results / "encodings.json", result_header("comparison") | {"arms": compare(measured)}, force=True)
    for arm, result in measured.items():
        for row in result["languages"].values():
            del row["sentences"]  # a thousand numbers for each language stay with the runs
        write_json(args.results / f"bpeb-{arm}.json", result, force=True)
