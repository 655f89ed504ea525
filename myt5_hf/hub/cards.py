"""Writes a checkpoint's model card from what its folder records."""

import re
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from myt5_hf.inputs.records import read_json
from myt5_hf.inputs.results import RESULTS_FILE, read_result
from myt5_hf.model.pairing import read_record
from myt5_hf.resources import resource_path

CARD_FILE = "README.md"


def markdown_text(value: Any) -> str:
    """Users' names stay text: no link, tag, table cell or new line comes of them."""
    return re.sub(r"[^\w .,:/+=-]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"&#{ord(match[0])};", str(value))


def _code_block(text: str, language: str) -> str:
    fence = "`" * max(3, *(len(run) + 1 for run in re.findall("`*", text)))
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def create_card(folder: Path, name: str) -> ModelCard:
    config = read_json(folder / "config.json")
    record = read_record(config)
    results = read_result(folder / RESULTS_FILE) if (folder / RESULTS_FILE).exists() else {}
    environment = Environment(
        loader=FileSystemLoader(resource_path("model_cards/templates")),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"text": markdown_text, "code": _code_block}
    body = environment.get_template("checkpoint.md.jinja").render(
        name=name,
        config=config,
        record=record,
        results=results,
        recipe=yaml.safe_dump(results.get("recipe"), sort_keys=False, allow_unicode=True),
        usage=environment.get_template("usage.py.jinja").render(name=repr(name), record=record),
    )
    return ModelCard(f"---\n{_metadata(name, record, results).to_yaml()}\n---\n\n{body}\n")


def _metadata(name: str, record: dict[str, Any], results: dict[str, Any]) -> ModelCardData:
    # The Hub takes only ISO 639 codes: `ace_Latn` is `ace`, and `en2de` is `de`.
    codes = {re.split("[_-]", language.rpartition("2")[2])[0] for language in results.get("languages", ())}
    task = record.get("finetuning", {}).get("task")
    validation = results.get("validation") or {}
    measured = None
    if task and "score" in validation:
        kind = "text2text-generation"
        measured = [EvalResult(kind, task, task, results["metric"], validation["score"], dataset_split="validation")]
    return ModelCardData(
        language=sorted(code for code in codes if re.fullmatch("[a-z]{2,3}", code)) or None,
        library_name="transformers",
        tags=["myt5-hf", "byte-level", "text2text-generation"],
        model_name=name,
        eval_results=measured,
    )


def write_card(folder: Path, name: str) -> None:
    create_card(folder, name).save(folder / CARD_FILE)
