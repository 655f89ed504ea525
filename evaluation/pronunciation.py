"""SIGMORPHON 2020's pronunciation task, with `myt5` commands alone. Needs MYT5_REFERENCE_DATA.

    encodings   trains the tiny model briefly in each encoding, and scores it on dev
    train       trains the mini model with the recipe `pronunciation`, and scores it on dev
    test        writes that model's predictions for the test words, and scores them

Finished runs are kept, so the script can be stopped and started again. It trains in bf16, which is slow on a
processor without instructions for it.
"""

import argparse
import io
import json
import os
from contextlib import redirect_stdout
from pathlib import Path
from statistics import fmean
from typing import Any

from result_files import record

from myt5_hf.cli.main import main as run_command
from myt5_hf.files.records import read_json

DATA = Path(os.environ["MYT5_REFERENCE_DATA"], "as_published/sigmorphon2020_g2p")
RESULTS = Path(__file__).parent / "results"
FIGURES = RESULTS / "pronunciation.json"
BEAMS = 4
# Each arm's flags for `myt5 init`, and for `myt5 finetune`.
ARMS = {
    "coded": ([], ["--no-spelled", "--normalise", "none"]),
    "spelled": ([], ["--normalise", "none"]),
    "spelled-nfd": ([], []),
    "utf8": (["--byte-maps", "utf8"], ["--no-spelled", "--normalise", "none"]),
}
# So short a run does not overfit, and only its last step is worth validating.
SHORT_RUN = ["epochs=2", "dropout=0", "average_checkpoints=1", "run.validate_every_steps=10000"]


def myt5(*arguments: object) -> Any:
    """Runs a command, and gives what it printed as JSON if it was asked to."""
    printed = io.TextIOWrapper(io.BytesIO(), "utf-8", write_through=True)
    with redirect_stdout(printed):
        assert run_command(list(map(str, arguments))) == 0
    return json.loads(printed.buffer.getvalue()) if "--json" in arguments else None


def trained(folder: Path, size: str, init_flags: list[str], flags: list[str]) -> Path:
    if not (folder / "results.json").exists():
        start = folder.with_name(f"{folder.name}-start")
        myt5("init", start, "--size", size, "--force", *init_flags)
        places = ["--model", start, "--data", DATA, "--output", folder]
        recipe = ["--recipe", "pronunciation", "--set", "run.precision=bf16"]
        myt5("finetune", "--task", "pairs", "--resume", *recipe, *places, *flags)
    return folder


def with_mean(by_language: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 2) for name, value in {"mean": fmean(by_language.values()), **by_language}.items()}


def words_wrong_on_dev(model: Path, beams: int = 1) -> dict[str, float]:
    flags = ["--split", "dev", "--num-beams", beams, "--batch-size", 64, "--max-new-tokens", 160]
    result = myt5("evaluate", "--model", model, "--data", DATA, *flags, "--json")
    return with_mean({row["language"]: 100 - row["score"] for row in result["languages"]})


def encodings(runs: Path) -> None:
    settings = [word for setting in SHORT_RUN for word in ("--set", setting)]
    for arm, (init_flags, flags) in ARMS.items():
        model = trained(runs / arm, "tiny", init_flags, flags + settings)
        record(FIGURES, f"tiny, {arm}: words wrong on dev", words_wrong_on_dev(model))


def train(runs: Path) -> None:
    model = trained(runs / "pronouncer", "mini", [], [])
    results = read_json(model / "results.json")
    record(FIGURES, "mini: training", {key: results[key] for key in ("best_step", "averaged_steps", "recipe")})
    record(FIGURES, "mini: words wrong on dev", words_wrong_on_dev(model))
    record(FIGURES, f"mini, {BEAMS} beams: words wrong on dev", words_wrong_on_dev(model, BEAMS))


def test(runs: Path) -> None:
    words_wrong = {}
    phones_wrong = {}
    for gold in sorted(DATA.glob("test/*_test.tsv")):
        language = gold.name.partition("_")[0]
        predictions = RESULTS / "pronunciation" / f"{language}.txt"
        flags = ["--target-language", language, "--num-beams", BEAMS, "--force"]
        myt5("generate", runs / "pronouncer", "--input", gold, "-o", predictions, *flags)
        score = ["score", "--gold", gold, "--predictions", predictions, "--json", "--metric"]
        words_wrong[language] = 100 - myt5(*score, "exact_match")["score"]
        phones_wrong[language] = myt5(*score, "wer")["score"]
    record(FIGURES, f"mini, {BEAMS} beams: words wrong on test", with_mean(words_wrong))
    record(FIGURES, f"mini, {BEAMS} beams: phone error rate on test", with_mean(phones_wrong))


def main() -> None:
    parts = {"encodings": encodings, "train": train, "test": test}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--runs", type=Path, default=Path("runs/pronunciation"))
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments.runs)


if __name__ == "__main__":
    main()
