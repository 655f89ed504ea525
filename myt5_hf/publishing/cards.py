"""Writes a checkpoint's model card from what its folder records, and keeps cards that users edit.

The card's text is in `model_cards/templates`. A card is never worth a model, so whatever goes wrong
with one while a model is saved or pushed is only a warning.
"""

import filecmp
import json
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import CardData, EvalResult, ModelCard, ModelCardData, SpaceCardData
from jinja2 import Environment, FileSystemLoader, StrictUndefined

from myt5_hf.files.outputs import write_text
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, read_result
from myt5_hf.files.text import read_text
from myt5_hf.hub.locations import RELEASED_REPOS
from myt5_hf.model.checkpoint import CARD_FILE, TOKENIZER_CONFIG, Checkpoint, replace_checkpoint
from myt5_hf.resources import resource_path

WITHOUT_THE_PACKAGE = (
    "Without `import myt5_hf`, transformers overwrites this model's output head whenever a tool "
    "calls `tie_weights()` or `resize_token_embeddings()`, and Trainer does not divide the loss by "
    "its accumulation steps, all without an error. Import it first, or start a program that you "
    "cannot change with `myt5 run`."
)

# For cards that earlier releases stored: their wording, and today's. Without an entry here, a
# change to the templates makes every such card look as if its user had edited it.
_EARLIER_WORDING = {
    "Without myt5-hf, `AutoTokenizer` and `AutoModelForSeq2SeqLM` load it too, and give the same "
    "ids and logits.": WITHOUT_THE_PACKAGE,
    "bits a UTF-8 byte": "bits per UTF-8 byte",
    "nats a token": "nats per token",
    "from myt5_hf.model.infill import": "from myt5_hf.decoding.infill import",
}
_MAX_CARD_BYTES = 16 << 20
_BYTE_TOKENIZERS = ("MyT5Tokenizer", "ByT5Tokenizer")
_ERROR_RATES = ("cer", "wer")
_TASK_TYPE = "text2text-generation"
# Anything but plain characters, and an underscore that is not inside a word.
_MARKDOWN_SYNTAX = re.compile(r"[^\w .,:/+=-]|(?<![^\W_])_|_(?![^\W_])")


def create_card(folder: Path, name: str) -> ModelCard:
    """The card for the checkpoint in `folder`. Its title and its example call the model `name`."""
    checkpoint = Checkpoint(folder)
    results = _results(folder)
    base_model = _base_model(checkpoint, results)
    return _card(name, checkpoint, results, base_model, _is_byte_level(checkpoint))


def card_if_possible(folder: Path, name: str) -> str | None:
    """The text of `create_card`, or else None and a warning."""
    try:
        return str(create_card(folder, name))
    except Exception as error:
        _warn_of_missing_card(name, error)
        return None


def write_card(folder: Path, name: str, file_name: str = CARD_FILE) -> None:
    """Writes the card of the checkpoint in `folder`. If that fails, it only warns."""
    if text := card_if_possible(folder, name):
        try:
            write_text(folder / file_name, text, force=True)
        except (OSError, ValueError) as error:
            _warn_of_missing_card(name, error)


def _warn_of_missing_card(name: str, error: Exception) -> None:
    reason = f"{type(error).__name__}: {error}"
    message = f"cannot write a model card for {name} ({reason}); the model itself is not affected"
    warnings.warn(message, stacklevel=1)


def read_card(folder: Path) -> str:
    """The text of a folder's `README.md`."""
    return read_text(folder / CARD_FILE, _MAX_CARD_BYTES)


def _results(folder: Path) -> dict[str, Any]:
    if (folder / RESULTS_FILE).exists():
        return read_result(folder / RESULTS_FILE)
    return {}


def _is_byte_level(checkpoint: Checkpoint) -> bool:
    if checkpoint.maps or "inventory" in checkpoint.record:
        return True
    if checkpoint.base and not checkpoint.has_own_tokenizer:
        return _is_byte_level(checkpoint.base)
    return checkpoint.json(TOKENIZER_CONFIG).get("tokenizer_class") in _BYTE_TOKENIZERS


def _card(
    name: str,
    checkpoint: Checkpoint,
    results: dict[str, Any],
    base_model: str | None,
    byte_level: bool,
) -> ModelCard:
    tags = ["myt5-hf", "byte-level", _TASK_TYPE]
    if not byte_level:
        tags.remove("byte-level")
    metadata: CardData = ModelCardData(
        base_model=base_model,
        language=_language_codes(results.get("languages", ())) or None,
        library_name="transformers",
        license=checkpoint.record.get("licence"),
        tags=tags,
        model_name=name,
        eval_results=_eval_results(checkpoint.record, results),
    )
    if checkpoint.is_onnx:
        metadata = SpaceCardData(
            title=name, sdk="static", app_file="index.html", license=metadata.get("license"), tags=tags
        )
    text = _text(name, checkpoint, results, byte_level)
    return ModelCard(f"---\n{metadata.to_yaml()}\n---\n\n{text}\n")


def _text(name: str, checkpoint: Checkpoint, results: dict[str, Any], byte_level: bool) -> str:
    """The card's Markdown, below its metadata."""
    templates = Environment(
        loader=FileSystemLoader(resource_path("model_cards/templates")),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    templates.filters |= {"text": markdown_text, "code": _code_block}
    facts = {
        "config": checkpoint.config,
        "record": checkpoint.record,
        "results": results,
        "byte_level": byte_level,
        "onnx": checkpoint.is_onnx,
        "untied": checkpoint.is_untied_t5,
        "spelled": bool(checkpoint.maps and checkpoint.maps.spelled),
    }
    prefixes = checkpoint.record.get("finetuning", {}).get("prefixes", {})
    prefix = next(iter(prefixes.values()), "translate to de: ")
    usage = templates.get_template("usage.py.jinja").render(
        facts,
        name=repr(name),
        translated=json.dumps(f"{prefix}The river runs to the sea."),
        input_form=json.dumps(checkpoint.record.get("finetuning", {}).get("input_form"), ensure_ascii=False),
    )
    adapts = None
    if checkpoint.base:
        adapts = without_paths(checkpoint.base.name, "model")
    return templates.get_template("checkpoint.md.jinja").render(
        facts,
        name=name,
        adapts=adapts,
        lower_is_better=results.get("metric") in _ERROR_RATES,
        without_the_package=WITHOUT_THE_PACKAGE,
        recipe=yaml.safe_dump(results.get("recipe"), sort_keys=False, allow_unicode=True),
        usage=usage,
    )


def markdown_text(value: object) -> str:
    """Escapes a value for Markdown, so that no link, tag, table cell or new line comes of it."""
    return _MARKDOWN_SYNTAX.sub(lambda match: f"&#{ord(match[0])};", str(value))


def _code_block(text: str, language: str) -> str:
    longest_run = max(len(run) for run in re.findall("`*", text))
    fence = "`" * max(3, longest_run + 1)
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def _base_model(checkpoint: Checkpoint, results: dict[str, Any]) -> str | None:
    """The Hub name of the model that this one was made from, if that is known."""
    record = checkpoint.record
    candidates = [
        _if_hub_name(record.get("export", {}).get("source")),
        record.get("base_model"),
        # The rest serve checkpoints that earlier releases or other tools saved.
        checkpoint.base.hub_name if checkpoint.base else None,
        _if_hub_name(results.get("base_model")),
        _adapted_from(record),
    ]
    return next(filter(None, candidates), None)


def _adapted_from(record: dict[str, Any]) -> str | None:
    """The Hub name of the parent of a model that `myt5 adapt` made, and nobody has fine-tuned."""
    if record.get("finetuning", {}).get("task"):
        return None
    parent = record.get("adapted_from", {}).get("name", "")
    parent = RELEASED_REPOS.get(parent, parent)
    return _if_hub_name(parent)


def _if_hub_name(name: str | None) -> str | None:
    """A stored name, if it is a Hub name. A local path was cut to its last part before storing."""
    return name if name and "/" in name else None


def _language_codes(languages: list[str]) -> list[str]:
    """The ISO 639 codes, which alone the Hub takes: `ace_Latn` gives `ace`, and `en2de` gives `de`."""
    codes = set()
    for language in languages:
        target = language.rpartition("2")[2]
        code = re.split("[_-]", target)[0]
        if re.fullmatch("[a-z]{2,3}", code):
            codes.add(code)
    return sorted(codes)


def _eval_results(record: dict[str, Any], results: dict[str, Any]) -> list[EvalResult] | None:
    task = record.get("finetuning", {}).get("task")
    validation = results.get("validation") or {}
    if not task or "score" not in validation:
        return None
    result = EvalResult(
        task_type=_TASK_TYPE,
        dataset_type=task,
        dataset_name=task,
        dataset_split="validation",
        metric_type=results["metric"],
        metric_value=validation["score"],
    )
    return [result]


# Cards that are there already


def has_edited_card(folder: Path) -> bool:
    """Whether the folder has a card other than the one that we would write for it."""
    if not (folder / CARD_FILE).exists():
        return False
    try:
        text = read_card(folder)
        for earlier, present in _EARLIER_WORDING.items():
            text = text.replace(earlier, present)
        name = folder.resolve().name
        if in_example := re.search(r"^name = '(.*)'$", text, re.MULTILINE):
            name = in_example[1]  # the folder may have been renamed
        if text.split() == str(create_card(folder, name)).split():
            return False
        return text.split() != str(_card_of_earlier_releases(folder, name)).split()
    except Exception:  # what we cannot compare, we keep
        return True


def _card_of_earlier_releases(folder: Path, name: str) -> ModelCard:
    """They called every model byte-level, and gave a base model only after `myt5 adapt`."""
    checkpoint = Checkpoint(folder)
    base_model = _adapted_from(checkpoint.record)
    return _card(name, checkpoint, _results(folder), base_model, byte_level=True)


@contextmanager
def replace_with_another_model(folder: Path, force: bool) -> Iterator[Path]:
    """Like `replace_checkpoint`, but an edited card of the old model is kept under another name."""
    with replace_checkpoint(folder, force) as staged:
        yield staged
        old_card = folder / CARD_FILE
        if has_edited_card(folder) and not _are_equal(old_card, staged / CARD_FILE):
            name = _free_backup_name(folder)
            old_card.rename(folder / name)
            message = f"the old card of {folder} describes other weights, and is now {name}"
            warnings.warn(message, stacklevel=1)


def _are_equal(file: Path, other: Path) -> bool:
    try:
        return filecmp.cmp(file, other, shallow=False)
    except OSError:
        return False


def _free_backup_name(folder: Path) -> str:
    number = 1
    while (folder / f"README.previous-{number}.md").exists():
        number += 1
    return f"README.previous-{number}.md"
