"""Functions around generation and evaluation that earlier releases had, and that the package no longer uses."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

from myt5_hf.api.models import load_ready, open_checkpoint
from myt5_hf.compat.flags import given_settings, hub_arguments
from myt5_hf.data.prefixes import TrainedPrefixes
from myt5_hf.data.splits import find_split
from myt5_hf.data.tasks import UNNAMED_LANGUAGE
from myt5_hf.data.text_lists import is_plain_text, read_split, table_column
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.settings import completed_settings
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike, rereadable
from myt5_hf.files.table import ReadOptions
from myt5_hf.files.text import read_lines
from myt5_hf.languages import target_code
from myt5_hf.model.checkpoint import Checkpoint, read_record

if TYPE_CHECKING:
    from argparse import Namespace

    from myt5_hf.data.columns import Example
    from myt5_hf.decoding.exported import Model
    from myt5_hf.decoding.settings import Tokenizer


def load_for_inference(args: Namespace, checkpoint: Checkpoint | None = None) -> tuple[Model, Tokenizer]:
    """Loads the model that a command's options name. An export must come as `checkpoint`."""
    if checkpoint is None:
        checkpoint = open_checkpoint(args.model, hub_arguments(args))
        checkpoint.require_torch_weights("this command")
    return load_ready(checkpoint, args.device, args.dtype, args.compile)


def seeded_settings(model: Model, given: Mapping[str, Any], seed: int, from_checkpoint: bool) -> dict[str, Any]:
    """Seeds the back end's global generator, and completes the settings from the checkpoint."""
    if isinstance(model, ExportedModel):
        sys.modules["ctranslate2"].set_random_seed(seed)
    else:
        sys.modules["torch"].manual_seed(seed)
    return completed_settings(model, given, from_checkpoint)


def generation_settings(args: Namespace, model: Model) -> dict[str, Any]:
    """Seeds the back end, and returns the settings that a command's options give."""
    return seeded_settings(model, given_settings(args), args.seed, args.checkpoint_settings)


def warn_of_cut_outputs(cut: int, total: int, limit: int) -> None:
    """Says how many outputs were cut, if any were."""
    CutOutputs(total, cut).warn(limit)


def uses_prefix(model: Model, task: str) -> bool:
    """Whether translation inputs name their target language: as in training, or yes if that is unknown."""
    finetuning = read_record(model.config).get("finetuning", {})
    return task == "translation" and finetuning.get("target_language_prefix", True)


def prefix_for(model: Model, target_language: str | None) -> str:
    """The prefix that asks the model for this language."""
    prefixes = TrainedPrefixes.of(read_record(model.config), {})
    return prefixes.for_texts(target_language)("")


def read_examples(task: str, path: PathLike, encoding: str | None = None) -> Iterator[Example]:
    """Yields a file's examples, of all its languages."""
    for examples in read_split(task, Path(path), "train", encoding=encoding).values():
        yield from examples


def read_column(path: PathLike, field: str, encoding: str | None = None) -> list[str]:
    """One field of JSON or of a table; or the lines of plain text, where a blank one is an empty text."""
    path = rereadable(path)
    if is_plain_text(path, encoding):
        return list(read_lines(path, encoding))
    return list(table_column(path, field, ReadOptions(encoding)))


def find_files(task: str, data: Path, split: str) -> dict[str, Path]:
    """The first file of each language, by the language's name."""
    folder = data / task if (data / task).is_dir() else data
    groups = find_split(folder, split, task == "ner").groups
    return {group.label or UNNAMED_LANGUAGE: Path(group.files[0][0]) for group in groups if group.files}


def require_split(
    examples: dict[str, list[Example]],
    data: Path,
    split: str,
    languages: list[str] | None,
) -> None:
    """Raises an error if there are no examples, or none in one of the `languages`."""
    found = {*examples, *map(target_code, examples)}
    missing = [language for language in languages or () if language not in found]
    if missing:
        raise MyT5Error(f"{data} has no {split} file for {', '.join(missing)}")
    if not examples:
        raise MyT5Error(f"{data} has no {split} files")
