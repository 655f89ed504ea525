"""Generates for a whole task and scores it."""

import json
import time
import unicodedata
from bisect import bisect_left
from pathlib import Path
from statistics import fmean
from typing import Any

from tqdm import tqdm

from myt5_hf.codec.unicode_form import form_of, normalised, output_form
from myt5_hf.data.columns import Example
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.tasks import ENTITY_SEPARATOR, METRIC_OF_TASK, UNNAMED_LANGUAGE
from myt5_hf.decoding.texts import generate
from myt5_hf.files.outputs import write_text
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import result_header
from myt5_hf.languages import is_high_resource
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.scoring.metrics import METRICS, averaged_languages, target_in_form
from myt5_hf.tokenizer.plain import codec_of, form_check, is_spelling


def uses_prefix(model: Any, task: str) -> bool:
    """Whether translation inputs name their target language: as in training, or yes if that is unknown."""
    return task == "translation" and read_record(model.config).get("finetuning", {}).get("target_language_prefix", True)


def prefix_for(model: Any, target_language: str | None) -> str:
    return TrainedPrefixes.of(read_record(model.config), {}).for_texts(target_language)("")


def evaluate_task(
    model: Any, tokenizer: Any, task: str, examples: dict[str, list[Example]], **settings: Any
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The result, and each language's predictions. `settings` go to `generate`."""
    metric = METRICS[METRIC_OF_TASK[task]]
    choice = choose_form(settings.get("normalise"), read_record(model.config))
    all_texts = (text for found in examples.values() for example in found for text in example)
    form_check(tokenizer, choice, "inputs and targets").warn(all_texts)
    settings["normalise"] = choice or "none"  # or `generate` would warn again for each language
    scored_form = output_form(form_of(choice))
    warm_up: dict[str, Any] = settings | {"max_new_tokens": 1}
    generate(model, tokenizer, "", **warm_up)  # keeps set-up out of the first language's time
    rows, predictions = [], {}
    for language, found in tqdm(examples.items(), unit="language"):
        started = time.perf_counter()
        texts = generate(model, tokenizer, [example.input for example in found], **settings)
        milliseconds = 1000 * (time.perf_counter() - started) / len(found)
        predictions[language] = [
            in_input_spelling(task, example.input, text) for example, text in zip(found, texts, strict=True)
        ]
        report = metric.report(
            [normalised(text, scored_form) for text in predictions[language]],
            [target_in_form(example.target, scored_form) for example in found],
        )
        resource = None if language == UNNAMED_LANGUAGE else "high" if is_high_resource(language) else "low"
        figures = {key: report[key] for key in ("examples", "score", "interval", "normalised_score")}
        if task == "qa_in_lang":
            figures["character_f1"] = report.get("character_f1")
        rows.append({"language": language, "resource": resource, **figures, "ms_per_example": milliseconds})
    averaged = averaged_languages(task, examples)
    counted = [row for row in rows if row["language"] in averaged]
    low = [row for row in counted if row["resource"] == "low"]
    codec = codec_of(tokenizer)
    result = {
        **result_header("evaluation"),
        "task": task,
        "model": without_paths(model.name_or_path, "model"),
        "encoding": codec.maps.name if codec else "subwords",
        "spelled": is_spelling(tokenizer),
        "normalise": form_of(choice),
        "device": _describe_device(model),
        "metric": metric.name,
        "signature": report["signature"],
        "score": _mean(counted, "score"),
        "normalised_score": _mean(counted, "normalised_score"),
        "low_resource_score": _mean(low, "score"),
        "low_resource_normalised_score": _mean(low, "normalised_score"),
        "ms_per_example": _mean(counted, "ms_per_example"),
        "not_averaged": [language for language in examples if language not in averaged],
        "languages": rows,
    }
    return result, predictions


def _describe_device(model: Any) -> str:
    if hasattr(type(model), "describe_device"):  # an export, which needs no torch
        return model.describe_device()
    from myt5_hf.model.devices import describe_device

    return describe_device(model.device)


def _mean(rows: list[dict[str, Any]], key: str) -> float | None:
    return fmean(row[key] for row in rows) if rows else None


def write_predictions(folder: Path, predictions: dict[str, list[str]]) -> None:
    """XTREME-UP's submission format."""
    for language, texts in predictions.items():
        lines = (json.dumps({"prediction": text}, ensure_ascii=False) + "\n" for text in texts)
        write_text(folder / f"{language}.jsonl", "".join(lines), force=True)


_CONTEXT = " context: "


class _Source:
    def __init__(self, text: str) -> None:
        # Marks are reordered only up to the next starter, so the text can be decomposed piece by piece.
        self.text = text
        self.cuts = [i for i, c in enumerate(text) if not i or not unicodedata.combining(_nfd(c)[0])] + [len(text)]
        self.decomposed, self.decomposed_cuts = "", [0]
        for start, end in zip(self.cuts, self.cuts[1:], strict=False):
            self.decomposed += _nfd(text[start:end])
            self.decomposed_cuts.append(len(self.decomposed))

    def _place(self, decomposed_place: int) -> int | None:
        index = bisect_left(self.decomposed_cuts, decomposed_place)
        return self.cuts[index] if self.decomposed_cuts[index] == decomposed_place else None

    def respell(self, span: str, cursor: int) -> tuple[str, int]:
        """The span, and where the search for the next one starts. Whole words come first, then the text's order."""
        wanted, found = _nfd(span.strip()), []
        at = self.decomposed.find(wanted) if wanted else -1
        while at >= 0:
            start, end = self._place(at), self._place(at + len(wanted))
            if start is not None and end is not None:
                inside_a_word = _is_wordy(self.text[start - 1 : start]) or _is_wordy(self.text[end : end + 1])
                found.append((start < cursor, inside_a_word, start, end))
            at = self.decomposed.find(wanted, at + 1)
        if not found:
            return span, cursor
        *_, start, end = min(found)
        return span.replace(span.strip(), self.text[start:end], 1), end


def _nfd(text: str) -> str:
    return unicodedata.normalize("NFD", text)


def _is_wordy(character: str) -> bool:
    return bool(character) and unicodedata.category(character)[0] in "LMN"


def in_input_spelling(task: str, model_input: str, prediction: str) -> str:
    """Only the tasks whose outputs are spans of the input are touched."""
    if task not in ("qa_in_lang", "ner") or prediction.isascii():
        return prediction
    source, cursor = _Source(model_input), 0
    if task == "qa_in_lang":
        return source.respell(prediction, max(model_input.find(_CONTEXT), 0))[0]
    pieces = []
    for piece in prediction.split(ENTITY_SEPARATOR):
        label, colon, span = piece.partition(":")
        span, cursor = source.respell(span, cursor)
        pieces.append(label + colon + span)
    return ENTITY_SEPARATOR.join(pieces)
