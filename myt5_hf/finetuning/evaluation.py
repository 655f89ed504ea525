"""Generates for a whole task and scores it."""

import json
import time
import warnings
from pathlib import Path
from statistics import fmean
from typing import Any

from tqdm import tqdm

from myt5_hf.errors import MyT5Error
from myt5_hf.finetuning.scoring import METRICS
from myt5_hf.finetuning.tasks import METRIC_OF_TASK, UNNAMED_LANGUAGE, Example, translation_prefix
from myt5_hf.inputs.outputs import write_text
from myt5_hf.inputs.recipes import without_paths
from myt5_hf.inputs.results import result_header
from myt5_hf.measures.languages import is_high_resource
from myt5_hf.model.checkpoint import codec_of
from myt5_hf.model.generation import generate
from myt5_hf.model.pairing import read_record
from myt5_hf.model.runtime import describe_device


def uses_prefix(model: Any, task: str) -> bool:
    """Whether translation inputs name their target language: as in training, or yes if that is unknown."""
    return task == "translation" and read_record(model.config).get("finetuning", {}).get("target_language_prefix", True)


def prefix_for(model: Any, target_language: str | None) -> str:
    trained_with_prefix = read_record(model.config).get("finetuning", {}).get("target_language_prefix")
    if target_language and trained_with_prefix is False:
        raise MyT5Error("this checkpoint was fine-tuned without a target-language prefix; leave out --target-language")
    if trained_with_prefix and not target_language:
        warnings.warn("this checkpoint expects each input to name a language: pass --target-language", stacklevel=1)
    return translation_prefix(target_language) if target_language else ""


def evaluate_task(
    model: Any, tokenizer: Any, task: str, examples: dict[str, list[Example]], **settings: Any
) -> tuple[dict[str, Any], dict[str, list[str]]]:
    """The result, and each language's predictions. `settings` go to `generate`."""
    metric = METRICS[METRIC_OF_TASK[task]]
    warm_up: dict[str, Any] = settings | {"max_new_tokens": 1}
    generate(model, tokenizer, "", **warm_up)  # keeps set-up out of the first language's time
    rows, predictions = [], {}
    for language, found in tqdm(examples.items(), unit="language"):
        started = time.perf_counter()
        predictions[language] = generate(model, tokenizer, [example.input for example in found], **settings)
        milliseconds = 1000 * (time.perf_counter() - started) / len(found)
        report = metric.report(predictions[language], [example.target for example in found])
        resource = None if language == UNNAMED_LANGUAGE else "high" if is_high_resource(language) else "low"
        figures = {key: report[key] for key in ("examples", "score", "interval")}
        rows.append({"language": language, "resource": resource, **figures, "ms_per_example": milliseconds})
    low = [row["score"] for row in rows if row["resource"] == "low"]
    codec = codec_of(tokenizer)
    result = {
        **result_header("evaluation"),
        "task": task,
        "model": without_paths(model.name_or_path, "model"),
        "encoding": codec.maps.name if codec else "subwords",
        "device": describe_device(model.device),
        "metric": metric.name,
        "signature": report["signature"],
        "score": fmean(row["score"] for row in rows),
        "low_resource_score": fmean(low) if low else None,
        "ms_per_example": fmean(row["ms_per_example"] for row in rows),
        "languages": rows,
    }
    return result, predictions


def write_predictions(folder: Path, predictions: dict[str, list[str]]) -> None:
    """XTREME-UP's submission format."""
    for language, texts in predictions.items():
        lines = (json.dumps({"prediction": text}, ensure_ascii=False) + "\n" for text in texts)
        write_text(folder / f"{language}.jsonl", "".join(lines), force=True)
