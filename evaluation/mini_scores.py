"""What `myt5-mini` can do. Needs MYT5_REFERENCE_DATA.

    copying         returns clean FLORES sentences, coded and spelled
    inflection      learns SIGMORPHON 2018's medium sets, in 5 minutes each
    pronunciation   learns 800 words from each of SIGMORPHON 2020's languages, in 15 minutes in all
    accents         restores Vietnamese and Yoruba accents, in 15 minutes each, with and without the restriction
    ner, parsing    learns the paper's tasks in two languages, coded and spelled, in 10 minutes each

Each task is also learned by the same size from scratch, in the same time. Scores are on the dev sets unless you pass
--test. Finished runs are kept, so the script can be started again. --set tries other settings of the recipe, and the
results name them.
"""

import argparse
import os
import random
import shutil
import time
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path
from statistics import fmean
from typing import Any
from unicodedata import normalize

import regex
import result_files
import torch

import myt5_hf
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.corruptions import damaged_copy
from myt5_hf.data.parallel import read_parallel
from myt5_hf.files.outputs import write_json, write_text
from myt5_hf.files.records import Record, read_json
from myt5_hf.files.text import read_lines
from myt5_hf.model.creating import save_untrained
from myt5_hf.model.devices import cpu_has_bf16

DATA = Path(os.environ["MYT5_REFERENCE_DATA"])
INFLECTION = DATA / "as_published/sigmorphon2018_medium"
FLORES = DATA / "flores200_dataset.tar.gz"
COPIED_SENTENCES = 10
ARMS = ("myt5-mini", "from scratch")
FORMS = ("coded", "spelled")
CLAUSE_BREAK = regex.compile(r"(?<=[.;:!?][”’]?) ")
TONE = regex.compile("[\N{COMBINING GRAVE ACCENT}\N{COMBINING ACUTE ACCENT}]")
FEWEST_TONES_PER_WORD = 0.5
# These runs pass over their data many times, so they need the dropout that the recipe leaves out.
PRONUNCIATION_SETTINGS = ["batch_size=32", "dropout=0.1", "label_smoothing=0.1", "optimiser.learning_rate=0.01"]
ACCENT_SETTINGS = {"yor_Latn with tones": ["batch_size=32", "dropout=0.1", "piece_tokens=16"]}
WORD = regex.compile(r"[\p{L}\p{M}]+")


def with_mean(by_language: dict[str, float]) -> dict[str, float]:
    return {name: round(value, 2) for name, value in {"mean": fmean(by_language.values()), **by_language}.items()}


def record(arguments: argparse.Namespace, key: str, figures: object) -> None:
    name = ", ".join([key, *arguments.set])
    result_files.record(arguments.results, f"{name} on {'test' if arguments.test else 'dev'}", figures)


def copying(arguments: argparse.Namespace) -> None:
    split = "devtest" if arguments.test else "dev"
    sentences = read_parallel(FLORES, split, arguments.languages)
    model = myt5_hf.load_model(arguments.model)
    for form in arguments.forms:
        tokenizer = myt5_hf.MyT5Tokenizer.from_pretrained(arguments.model, spelled=form == "spelled")
        rates = {}
        for language, texts in sentences.items():
            sample = texts[:: len(texts) // COPIED_SENTENCES][:COPIED_SENTENCES]
            limit = max(map(len, tokenizer(sample).input_ids)) * 5 // 4
            copies = myt5_hf.generate(model, tokenizer, sample, max_new_tokens=limit, normalise="none", warn=False)
            rates[language] = myt5_hf.score(copies, sample, metric="cer").score
        record(arguments, f"copying, {form}: character error rate", with_mean(rates))


def starts(arguments: argparse.Namespace) -> dict[str, str | Path]:
    untrained = arguments.runs / "untrained"
    if not untrained.exists():
        save_untrained(untrained, "mini", load_codec(), seed=0)
    models = {"myt5-mini": arguments.model, "from scratch": untrained}
    return {arm: models[arm] for arm in arguments.arms}


def trained(start: str | Path, data: Path, folder: Path, settings: list[str], **options: Any) -> Record:
    """Fine-tunes, unless that is done. Gives the time that it took, and what that was enough for."""
    costs = folder.with_name(f"{folder.name}.json")
    if not costs.exists():
        shutil.rmtree(folder, ignore_errors=True)  # a run that was stopped has no time to report
        started = time.perf_counter()
        myt5_hf.finetune(start, data, output=folder, recipe="myt5-mini", settings=settings, **options)
        seconds = round(time.perf_counter() - started)
        write_json(costs, {"threads": torch.get_num_threads(), "bf16": cpu_has_bf16(), "seconds": seconds})
    results = read_json(folder / "results.json")
    return read_json(costs) | {"steps": results["last_step"], "best_step": results["best_step"]}


def scores(folder: Path, data: Path, arguments: argparse.Namespace, **options: Any) -> Record:
    result = myt5_hf.evaluate(folder, data, split="test" if arguments.test else "validation", **options)
    by_language = with_mean({row.language: row.score for row in result.languages})
    return {"score": by_language, "cut_outputs": sum(row.cut_outputs for row in result.languages)}


def inflection(arguments: argparse.Namespace) -> None:
    languages = arguments.languages or [file.name.removesuffix("-dev") for file in sorted(INFLECTION.glob("*-dev"))]
    for arm, start in starts(arguments).items():
        for language in languages:
            reading = {"languages": [language], "input_column": ["1", "3"], "target_column": "2"}
            folder = arguments.runs / "inflection" / arm / language
            figures = trained(start, INFLECTION, folder, ["minutes=5", *arguments.set], metric="exact_match", **reading)
            right = scores(folder, INFLECTION, arguments, **reading)["score"]["mean"]
            record(arguments, f"inflection, {language}, {arm}", figures | {"exact_match": right})


def pronunciation(arguments: argparse.Namespace) -> None:
    data = arguments.runs / "800-words"
    for file in (DATA / "as_published/sigmorphon2020_g2p").rglob("*.tsv"):
        lines = file.read_text(encoding="utf-8").splitlines(keepends=True)
        kept = random.Random(0).sample(lines, 800) if file.stem.endswith("train") else lines
        write_text(data / file.name, "".join(kept), force=True)
    for arm, start in starts(arguments).items():
        folder = arguments.runs / "pronunciation" / arm
        settings = ["minutes=15", *PRONUNCIATION_SETTINGS, *arguments.set]
        figures = trained(start, data, folder, settings, metric="exact_match", normalise="nfd", language_prefix=True)
        record(arguments, f"pronunciation, {arm}", figures | scores(folder, data, arguments))


def accents(arguments: argparse.Namespace) -> None:
    languages = arguments.languages or ["vie_Latn", "yor_Latn"]
    for language, lines in read_parallel(FLORES, "devtest" if arguments.test else "dev", languages).items():
        corpus = DATA / f"corpus/{language}.txt.xz"
        if language == "yor_Latn" and not arguments.all_yoruba:
            language += " with tones"
            corpus = clauses_with_tones(corpus, arguments.runs / "yor_Latn.txt")
        targets = [normalize("NFC", line) for line in lines]
        inputs = [damaged_copy(target, ["marks"]) for target in targets]
        record(arguments, f"accents, {language}, unchanged", errors(inputs, targets))
        record(arguments, f"accents, {language}, commonest forms", errors(commonest_forms(corpus, inputs), targets))
        for arm, start in starts(arguments).items():
            folder = arguments.runs / "accents" / arm / language
            settings = ["minutes=15", *ACCENT_SETTINGS.get(language, []), *arguments.set]
            figures = trained(start, corpus, folder, settings, corrupt=["marks"], normalise="nfc")
            model, tokenizer = myt5_hf.load_model(folder), myt5_hf.MyT5Tokenizer.from_pretrained(folder)
            for name, kinds in (("restricted", ["marks"]), ("unrestricted", [])):
                outputs = myt5_hf.generate(model, tokenizer, inputs, only_change=kinds)
                record(arguments, f"accents, {language}, {arm}, {name}", figures | errors(outputs, targets))


def clauses_with_tones(corpus: Path, kept: Path) -> Path:
    """Most of the Yoruba text leaves its tones out. This keeps the clauses that mark them."""

    def has_tones(text: str) -> bool:
        return len(TONE.findall(normalize("NFD", text))) >= FEWEST_TONES_PER_WORD * len(text.split())

    toned = [clause for line in read_lines(corpus) for clause in CLAUSE_BREAK.split(line) if has_tones(clause)]
    write_text(kept, "\n".join(toned) + "\n", force=True)
    return kept


def commonest_forms(corpus: Path, texts: list[str]) -> list[str]:
    """Gives each word the accents that it most often has in the corpus, as written or else in any case."""
    counts = Counter(word for line in read_lines(corpus) for word in WORD.findall(normalize("NFC", line)))
    forms: dict[str, str] = {}
    for word, _ in counts.most_common():
        forms.setdefault(damaged_copy(word, ["marks"]), word)
    for plain, word in list(forms.items()):
        forms.setdefault(plain.lower(), word.lower())
        forms.setdefault(plain.capitalize(), word.capitalize())
    return [WORD.sub(lambda word: forms.get(word[0], word[0]), text) for text in texts]


def errors(outputs: list[str], targets: list[str]) -> dict[str, float]:
    plain = [[damaged_copy(text, ["marks"]) for text in pair] for pair in zip(outputs, targets, strict=True)]
    rates = {metric: round(myt5_hf.score(outputs, targets, metric=metric).score, 2) for metric in ("wer", "cer")}
    return rates | {"sentences": len(plain), "with_other_changes": sum(one != other for one, other in plain)}


def papers_task(task: str, usual_languages: list[str], arguments: argparse.Namespace) -> None:
    data = DATA / "tasks" / task
    languages = arguments.languages or usual_languages
    for (arm, start), form in product(starts(arguments).items(), arguments.forms):
        folder = arguments.runs / task / arm / form
        settings = ["minutes=10", *arguments.set]
        figures = trained(start, data, folder, settings, task=task, languages=languages, spelled=form == "spelled")
        figures |= scores(folder, data, arguments, languages=languages)
        if task == "ner":
            figures["from_input"] = scores(
                folder, data, arguments, languages=languages, generation={"from_input": True}
            )
        record(arguments, f"{task}, {form}, {arm}", figures)


def main() -> None:
    parts = {
        "copying": copying,
        "inflection": inflection,
        "pronunciation": pronunciation,
        "accents": accents,
        "ner": partial(papers_task, "ner", ["sw", "ha"]),
        "parsing": partial(papers_task, "semantic_parsing", ["en", "hi"]),
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--model", default="myt5-mini")
    parser.add_argument("--languages", nargs="+")
    parser.add_argument("--arms", nargs="+", choices=ARMS, default=ARMS)
    parser.add_argument("--forms", nargs="+", choices=FORMS, default=FORMS)
    parser.add_argument("--all-yoruba", action="store_true", help="also learn from Yoruba clauses that lack tones")
    parser.add_argument("--set", nargs="+", default=[], metavar="KEY=VALUE")
    parser.add_argument("--test", action="store_true")
    parser.add_argument("--runs", type=Path, default=Path("runs/mini-scores"))
    parser.add_argument("--results", type=Path, default=Path(__file__).parent / "results/mini-scores.json")
    arguments = parser.parse_args()
    arguments.runs /= ",".join(arguments.set)
    for part in arguments.parts:
        parts[part](arguments)


if __name__ == "__main__":
    main()
