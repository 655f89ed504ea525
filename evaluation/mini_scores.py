"""What `myt5-mini` can do. Needs MYT5_REFERENCE_DATA.

    copying      returns clean FLORES sentences, coded and spelled
    inflection   learns SIGMORPHON 2018's medium sets in five minutes each, beside the same size from scratch

Scores are on the dev sets unless you pass --test. Finished runs are kept, so the script can be started again.
"""

import argparse
import os
from pathlib import Path
from statistics import fmean

import torch

import myt5_hf
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.parallel import read_parallel
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import read_json
from myt5_hf.model.creating import save_untrained

DATA = Path(os.environ["MYT5_REFERENCE_DATA"])
INFLECTION = DATA / "as_published/sigmorphon2018_medium"
COPIED_SENTENCES = 10


def with_mean(by_language: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 2) for name, value in {"mean": fmean(by_language.values()), **by_language}.items()}


def record(arguments: argparse.Namespace, key: str, figures: object) -> None:
    earlier = read_json(arguments.results) if arguments.results.exists() else {}
    write_json(arguments.results, earlier | {key: figures}, force=True)


def copying(arguments: argparse.Namespace) -> None:
    split = "devtest" if arguments.test else "dev"
    sentences = read_parallel(DATA / "flores200_dataset.tar.gz", split, arguments.languages)
    model = myt5_hf.load_model(arguments.model)
    for form, spelled in (("coded", False), ("spelled", True)):
        tokenizer = myt5_hf.MyT5Tokenizer.from_pretrained(arguments.model, spelled=spelled)
        rates = {}
        for language, texts in sentences.items():
            sample = texts[:: len(texts) // COPIED_SENTENCES][:COPIED_SENTENCES]
            limit = max(map(len, tokenizer(sample).input_ids)) * 5 // 4
            copies = myt5_hf.generate(model, tokenizer, sample, max_new_tokens=limit, normalise="none", warn=False)
            rates[language] = myt5_hf.score(copies, sample, metric="cer").score
        record(arguments, f"copying, {form}: character error rate on {split}", with_mean(rates))


def inflection(arguments: argparse.Namespace) -> None:
    split = "test" if arguments.test else "validation"
    languages = arguments.languages or [file.name.removesuffix("-dev") for file in sorted(INFLECTION.glob("*-dev"))]
    untrained = arguments.runs / "untrained"
    if not untrained.exists():
        save_untrained(untrained, "mini", load_codec(), seed=0)
    for arm, start in (("myt5-mini", arguments.model), ("from scratch", untrained)):
        right = {}
        runs = {}
        for language in languages:
            reading = {"languages": [language], "input_column": ["1", "3"], "target_column": "2"}
            folder = arguments.runs / "inflection" / arm / language
            if not (folder / "results.json").exists():
                options = {"recipe": "myt5-mini", "metric": "exact_match", "resume": True}
                myt5_hf.finetune(start, INFLECTION, output=folder, **options, **reading)
            right[language] = myt5_hf.evaluate(folder, INFLECTION, split=split, **reading).score
            runs[language] = read_json(folder / "results.json")["recipe"]["steps"]
        figures = {"threads": torch.get_num_threads(), "steps": runs, "exact_match": with_mean(right)}
        record(arguments, f"inflection, {arm}: on {split}", figures)


def main() -> None:
    parts = {"copying": copying, "inflection": inflection}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--model", default="myt5-mini")
    parser.add_argument("--languages", nargs="+")
    parser.add_argument("--test", action="store_true")
    parser.add_argument("--runs", type=Path, default=Path("runs/mini-scores"))
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results/mini-scores.json")
    arguments = parser.parse_args()
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
