"""Generates for all of a task's examples, and scores each language.

In QA and NER an output is a span of the input. The model may write it in another Unicode form, so
the span is first given the spelling that it has in the input.
"""

from __future__ import annotations

import time
import unicodedata
from bisect import bisect_left
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, Any, NamedTuple

from myt5_hf.codec.unicode_form import Form, form_of, normalised, output_form
from myt5_hf.data.columns import CONTEXT_MARK, Example
from myt5_hf.data.tasks import ENTITY_SEPARATOR
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.generation import generate
from myt5_hf.decoding.lengths import check_lengths, trained_piece_length
from myt5_hf.decoding.settings import CutText, GenerationSettings
from myt5_hf.decoding.texts import warn_of_gaps
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import json_text, write_text
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import Record, result_header
from myt5_hf.languages import resource_level
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.scoring.confidence import Judged, confidence
from myt5_hf.scoring.metrics import averaged_languages, choose_metric, target_in_form
from myt5_hf.scoring.unknown_tokens import count_unknown
from myt5_hf.scoring.worst_examples import worst, wrong_examples
from myt5_hf.tokenizer.plain import codec_of, encode_inputs, form_check, is_spelling

if TYPE_CHECKING:
    from transformers import PreTrainedModel

    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.settings import Tokenizer


def evaluate_task(
    model: Model,
    tokenizer: Tokenizer,
    task: str,
    examples: dict[str, list[Example]],
    *,
    metric: str | None = None,
    prefixes: Mapping[str, str] | None = None,
    errors: int | None = None,
    with_confidence: bool = False,
    **settings: Any,
) -> tuple[Record, dict[str, list[str]]]:
    """Returns the result, and each language's predictions. `settings` go to `generate`.

    `prefixes` are what each language's inputs begin with, which is no part of the user's text.
    The result lists the worst `errors` examples.
    """
    chosen_metric = choose_metric(task, metric)
    choice = choose_form(settings.get("normalise"), read_record(model.config))
    all_texts = (text for found in examples.values() for example in found for text in example)
    form_check(tokenizer, choice, "inputs and targets").warn(all_texts)
    form = form_of(choice)
    warn_of_gaps(tokenizer, (example.input for found in examples.values() for example in found))
    unknown = count_unknown(tokenizer, task, examples, form, metric)
    if unknown:
        unknown.warn()
    # These warnings are given here, once. `generate` would repeat them for each language.
    settings |= {"normalise": choice or "none", "warn": False, "add_language_prefix": False}
    if not settings.get("chunk") and not trained_piece_length(model.config):
        _check_all_lengths(model, tokenizer, examples, form, settings.get("input_limit"))

    warm_up: dict[str, Any] = settings | {"max_new_tokens": 1}
    generate(model, tokenizer, "", **warm_up)  # keeps set-up out of the first language's time

    rows = []
    predictions = {}
    wrong = []
    judged = {}
    for language, found in progress_bar(examples.items(), unit="language"):
        inputs = [example.input for example in found]
        started = time.perf_counter()
        written: Any = generate(model, tokenizer, inputs, with_scores=with_confidence, **settings)
        outputs = [best.text for (best,) in written] if with_confidence else written
        ms_per_example = 1000 * (time.perf_counter() - started) / len(found)

        texts = [_prediction(task, *pair) for pair in zip(inputs, outputs, strict=True)]
        predictions[language] = texts
        scored = _ScoredTexts.of(found, texts, (prefixes or {}).get(language, ""), output_form(form))
        row = _language_row(task, language, chosen_metric.report(scored.predictions, scored.targets))
        row["copy_score"] = chosen_metric.score(scored.inputs, scored.targets)
        row["ms_per_example"] = ms_per_example
        row["cut_outputs"] = sum(isinstance(text, CutText) for text in texts)
        rows.append(row)
        if with_confidence:
            log_probabilities = [best.log_probability for (best,) in written]
            judged[language] = list(map(Judged, log_probabilities, scored.predictions, scored.targets))
        if errors:
            wrong += [{"language": language, **example} for example in wrong_examples(*scored)]

    cuts = CutOutputs()
    for language, texts in predictions.items():
        for number, text in enumerate(texts, 1):
            cuts.add(text, f"example {number:,} of {language}")
    cuts.warn(settings.get("max_new_tokens", GenerationSettings.max_new_tokens))

    codec = codec_of(tokenizer)
    result = {
        **result_header("evaluation"),
        "task": task,
        "model": without_paths(model.name_or_path, "model"),
        "encoding": codec.maps.name if codec else "subwords",
        "spelled": is_spelling(tokenizer),
        "normalise": form,
        "device": _describe_device(model),
        "metric": chosen_metric.name,
        "signature": chosen_metric.signature([example.target for found in examples.values() for example in found]),
        **_averages(task, rows),
        "cut_outputs": cuts.cut,
        "unknown_tokens": unknown.as_result() if unknown else None,
        "languages": rows,
    }
    if errors:
        result["errors"] = worst(wrong, errors)
    if with_confidence:
        result["confidence"] = confidence(
            chosen_metric, {name: judged[name] for name in averaged_languages(task, list(judged))}
        )
    return result, predictions


def write_predictions(folder: Path, predictions: dict[str, list[str]]) -> None:
    """Writes a JSON Lines file per language, in XTREME-UP's submission format.

    A prediction that was cut at the limit also has `"cut": true`.
    """
    for language, texts in predictions.items():
        lines = []
        for text in texts:
            record: Record = {"prediction": text}
            if isinstance(text, CutText):
                record["cut"] = True
            lines.append(json_text(record) + "\n")
        write_text(folder / f"{language}.jsonl", "".join(lines), force=True)


def in_input_spelling(task: str, model_input: str, prediction: str) -> str:
    """The prediction, with each span in the Unicode form that it has in the input.

    Only QA and NER have such spans. A span that is not in the input stays as it is.
    """
    if task not in ("qa_in_lang", "ner") or prediction.isascii():
        return prediction
    source = _DecomposedInput(model_input)
    if task == "qa_in_lang":
        context_start = max(model_input.find(CONTEXT_MARK), 0)
        return source.respell(prediction, context_start)[0]

    entities = []
    cursor = 0
    for entity in prediction.split(ENTITY_SEPARATOR):
        label, colon, span = entity.partition(":")
        span, cursor = source.respell(span, cursor)
        entities.append(label + colon + span)
    return ENTITY_SEPARATOR.join(entities)


def _check_all_lengths(
    model: Model,
    tokenizer: Tokenizer,
    examples: dict[str, list[Example]],
    form: Form | None,
    limit: int | None,
) -> None:
    """Refuses an input that is too long now, and not once its language's turn has come."""
    settings = GenerationSettings(input_limit=limit)
    for language, found in examples.items():
        inputs = encode_inputs(tokenizer, [example.input for example in found], form)
        try:
            check_lengths(model, inputs, settings, range(len(inputs)))
        except MyT5Error as error:
            raise MyT5Error(f"{language}: {error}") from None


def _prediction(task: str, model_input: str, output: str) -> str:
    """The output in the input's spelling. One that was cut stays marked as such."""
    text = in_input_spelling(task, model_input, output)
    return CutText(text) if isinstance(output, CutText) else text


class _ScoredTexts(NamedTuple):
    """One language's texts, as they are compared."""

    inputs: list[str]
    predictions: list[str]
    targets: list[str]

    @classmethod
    def of(cls, examples: list[Example], predictions: list[str], prefix: str, form: Form | None) -> _ScoredTexts:
        """Takes the prefix off the inputs, and brings all to one Unicode form."""
        return cls(
            inputs=[normalised(example.input.removeprefix(prefix), form) for example in examples],
            predictions=[normalised(text, form) for text in predictions],
            targets=[target_in_form(example.target, form) for example in examples],
        )


def _language_row(task: str, language: str, report: Record) -> Record:
    row = {"language": language, "resource": resource_level(language)}
    row |= {key: report[key] for key in ("examples", "score", "interval", "normalised_score")}
    if task == "qa_in_lang":
        row["character_f1"] = report.get("character_f1")
    return row


def _averages(task: str, rows: list[Record]) -> Record:
    """The means over the languages that count, and over the low-resource ones among them."""
    averaged = averaged_languages(task, [row["language"] for row in rows])
    counted = [row for row in rows if row["language"] in averaged]
    low_resource = [row for row in counted if row["resource"] == "low"]
    return {
        "score": _mean(counted, "score"),
        "normalised_score": _mean(counted, "normalised_score"),
        "copy_score": _mean(counted, "copy_score"),
        "low_resource_score": _mean(low_resource, "score"),
        "low_resource_normalised_score": _mean(low_resource, "normalised_score"),
        "ms_per_example": _mean(counted, "ms_per_example"),
        "not_averaged": [row["language"] for row in rows if row["language"] not in averaged],
    }


def _mean(rows: list[Record], key: str) -> float | None:
    if not rows:
        return None
    return fmean(row[key] for row in rows)


def _describe_device(model: PreTrainedModel) -> str:
    if isinstance(model, ExportedModel):  # it must not import torch
        return model.describe_device()
    from myt5_hf.model.devices import describe_device

    return describe_device(model.device)


@dataclass(frozen=True, order=True)
class _Occurrence:
    """A place where a span is in the input. The best one sorts first."""

    is_before_cursor: bool
    is_inside_a_word: bool
    start: int
    end: int


class _DecomposedInput:
    """An input together with its NFD, to find a span in whatever form either is."""

    def __init__(self, text: str) -> None:
        self._text = text
        # Marks are reordered only up to the next base character. So the text can be cut before each
        # base character and decomposed piece by piece, and each cut has a place in both forms.
        inner_cuts = [index for index in range(1, len(text)) if _is_base_character(text[index])]
        self._cuts = [0, *inner_cuts, len(text)]
        self._decomposed = ""
        self._decomposed_cuts = [0]
        for start, end in pairwise(self._cuts):
            self._decomposed += _nfd(text[start:end])
            self._decomposed_cuts.append(len(self._decomposed))

    def respell(self, span: str, cursor: int) -> tuple[str, int]:
        """The span as the input spells it, and where the search for the next span starts."""
        best = min(self._occurrences(_nfd(span.strip()), cursor), default=None)
        if best is None:
            return span, cursor
        return span.replace(span.strip(), self._text[best.start : best.end], 1), best.end

    def _occurrences(self, decomposed_span: str, cursor: int) -> Iterator[_Occurrence]:
        if not decomposed_span:
            return
        found = self._decomposed.find(decomposed_span)
        while found >= 0:
            start = self._place_in_text(found)
            end = self._place_in_text(found + len(decomposed_span))
            if start is not None and end is not None:
                neighbours = self._text[start - 1 : start] + self._text[end : end + 1]
                yield _Occurrence(start < cursor, any(map(_is_part_of_words, neighbours)), start, end)
            found = self._decomposed.find(decomposed_span, found + 1)

    def _place_in_text(self, decomposed_place: int) -> int | None:
        """None for a place between a letter and its marks."""
        index = bisect_left(self._decomposed_cuts, decomposed_place)
        if self._decomposed_cuts[index] != decomposed_place:
            return None
        return self._cuts[index]


def _nfd(text: str) -> str:
    return unicodedata.normalize("NFD", text)


def _is_base_character(character: str) -> bool:
    return not unicodedata.combining(_nfd(character)[0])


def _is_part_of_words(character: str) -> bool:
    """Whether it is a letter, a mark or a digit."""
    return unicodedata.category(character)[0] in "LMN"
