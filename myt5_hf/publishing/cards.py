"""Writes a checkpoint's model card from what its folder records."""

import filecmp
import json
import re
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import Any

import yaml
from huggingface_hub import EvalResult, ModelCard, ModelCardData
from jinja2 import Environment, FileSystemLoader, StrictUndefined, TemplateError

from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, read_result
from myt5_hf.files.text import read_text
from myt5_hf.hub.locations import RELEASED_REPOS
from myt5_hf.model.checkpoint import CARD_FILE, Checkpoint, replace_checkpoint
from myt5_hf.resources import resource_path

WITHOUT_THE_PACKAGE = (
    "Without `import myt5_hf`, transformers overwrites this model's output head whenever a tool calls `tie_weights()` "
    "or `resize_token_embeddings()`, and Trainer does not divide the loss by its accumulation steps, all without an "
    "error. Import it first, or start a program that you cannot change with `myt5 run`."
)
# What the first release wrote in that place.
_RETIRED = "Without myt5-hf, `AutoTokenizer` and `AutoModelForSeq2SeqLM` load it too, and give the same ids and logits."


_MAX_CARD_BYTES = 16 << 20


def markdown_text(value: Any) -> str:
    """Users' names stay text: no link, tag, table cell or new line comes of them."""
    return re.sub(r"[^\w .,:/+=-]|(?<![^\W_])_|_(?![^\W_])", lambda match: f"&#{ord(match[0])};", str(value))


def _code_block(text: str, language: str) -> str:
    fence = "`" * max(3, *(len(run) + 1 for run in re.findall("`*", text)))
    return f"{fence}{language}\n{text.rstrip()}\n{fence}"


def create_card(folder: Path, name: str) -> ModelCard:
    checkpoint = Checkpoint(folder)
    config, record = checkpoint.config, checkpoint.record
    results = read_result(folder / RESULTS_FILE) if (folder / RESULTS_FILE).exists() else {}
    environment = Environment(
        loader=FileSystemLoader(resource_path("model_cards/templates")),
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"text": markdown_text, "code": _code_block}
    prefix = next(iter(record.get("finetuning", {}).get("prefixes", {}).values()), "translate to de: ")
    translated = json.dumps(f"{prefix}The river runs to the sea.")
    spelled = bool(checkpoint.maps and checkpoint.maps.spelled)
    usage = environment.get_template("usage.py.jinja").render(
        name=repr(name), record=record, translated=translated, spelled=spelled
    )
    body = environment.get_template("checkpoint.md.jinja").render(
        name=name,
        adapts=checkpoint.base and without_paths(checkpoint.base.name, "model"),
        without_the_package=WITHOUT_THE_PACKAGE,
        config=config,
        record=record,
        results=results,
        recipe=yaml.safe_dump(results.get("recipe"), sort_keys=False, allow_unicode=True),
        spelled=spelled,
        usage=usage,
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
    parent = record.get("adapted_from", {}).get("name", "") if not task else ""
    parent = RELEASED_REPOS.get(parent, parent)
    return ModelCardData(
        base_model=parent if "/" in parent else None,
        language=sorted(code for code in codes if re.fullmatch("[a-z]{2,3}", code)) or None,
        library_name="transformers",
        tags=["myt5-hf", "byte-level", "text2text-generation"],
        model_name=name,
        eval_results=measured,
    )


def write_card(folder: Path, name: str) -> None:
    create_card(folder, name).save(folder / CARD_FILE)


def read_card(folder: Path) -> str:
    return read_text(folder / CARD_FILE, _MAX_CARD_BYTES)


def has_edited_card(folder: Path) -> bool:
    """Whether the folder's card is anything other than what we would write for the folder as it is."""
    if not (folder / CARD_FILE).exists():
        return False
    try:
        text = read_card(folder).replace(_RETIRED, WITHOUT_THE_PACKAGE)
        name = re.search(r"^name = '(.*)'$", text, re.MULTILINE)  # the folder may have been renamed
        return text.split() != str(create_card(folder, name[1] if name else folder.resolve().name)).split()
    except (MyT5Error, TemplateError, KeyError):
        return True


@contextmanager
def replace_with_another_model(folder: Path, force: bool) -> Iterator[Path]:
    """The old card goes with the weights that it describes, but a user's words are kept under another name."""
    with replace_checkpoint(folder, force) as staged:
        yield staged
        old, new = folder / CARD_FILE, staged / CARD_FILE
        if has_edited_card(folder) and not (new.exists() and filecmp.cmp(new, old, shallow=False)):
            name = next(name for n in count(1) if not (folder / (name := f"README.previous-{n}.md")).exists())
            shutil.copy(old, staged / name)
            warnings.warn(f"the old card of {folder} describes other weights, and is now {name}", stacklevel=1)
