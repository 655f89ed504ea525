"""Streams a dataset through the `datasets` library, whatever its layout."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import TYPE_CHECKING, Any

from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.files.columnar import class_names
from myt5_hf.files.table import Rows, Table
from myt5_hf.files.text import OnError

if TYPE_CHECKING:
    from datasets import IterableDataset


@contextmanager
def using_datasets(path: str, part: str | None) -> Iterator[ModuleType]:
    """Yields the `datasets` module, and turns any error into one line that names the dataset."""
    require("datasets")
    import datasets

    try:
        yield datasets
    except MyT5Error:
        raise
    except Exception as error:  # the Hub's, a parser's, or that `datasets` no longer runs scripts
        if re.search(r"\bgated (dataset|repo)", str(error)):  # `datasets` has no class for this
            from myt5_hf.hub.client import describe_gate

            raise NotFoundError(describe_gate(path, is_dataset=True)) from None
        name = f"{path} ({part or 'default'})"
        raise NotFoundError(f"cannot read the dataset {name}: {error}") from None


def hub_configs(repo: str, token: str | None = None) -> list[str]:
    """The names of a dataset's configurations, which are often its languages."""
    with using_datasets(repo, None) as datasets:
        return datasets.get_dataset_config_names(repo, token=token)


def open_hub_splits(
    repo: str,
    config: str | None,
    token: str | None = None,
) -> "dict[str, IterableDataset]":
    """A stream for each split of one configuration."""
    with using_datasets(repo, config) as datasets:
        return dict(datasets.load_dataset(repo, config, streaming=True, token=token))


def hub_table(repo: str, config: str | None, split: str, stream: "IterableDataset") -> Table:
    """A split's stream as a table, like that of a local file."""

    def rows(on_error: OnError | None) -> Rows:
        with using_datasets(repo, config):
            yield from enumerate(stream, 1)

    if stream.features:
        features = stream.features.to_dict()
        columns = list(features)
    else:
        features = {}
        _, first_row = next(rows(None), (0, {}))
        columns = list(first_row)
    name = f"{repo} ({config or 'default'}, {split})"
    return Table(name, "Hub dataset", columns, rows, "row", class_names=class_names(features))


def stream_dataset(
    path: str,
    name: str | None,
    split: str,
    data_files: str | None = None,
    **options: object,
) -> "IterableDataset":
    """A stream of one split's records. The arguments are those of `datasets.load_dataset`."""
    with using_datasets(path, name or data_files) as datasets:
        return datasets.load_dataset(
            path,
            name,
            split=split,
            data_files=data_files,
            streaming=True,
            **options,
        )


def dataset_bytes(
    path: str,
    name: str | None,
    split: str,
    data_files: str | None = None,
    **options: object,
) -> float:
    """The size of a split's files as they are stored, without downloading them."""
    from fsspec import url_to_fs

    with using_datasets(path, name or data_files) as datasets:
        builder = datasets.load_dataset_builder(path, name, data_files=data_files, **options)
        total = 0
        for url in builder.config.data_files[split]:
            file_system, file = url_to_fs(url)
            total += file_system.size(file)
        return total


def dataset_records(
    path: str,
    name: str | None,
    split: str,
    data_files: str | None = None,
    **options: object,
) -> int:
    """The number of a split's records, as the dataset's card gives it, or 0 if it does not."""
    with using_datasets(path, name or data_files) as datasets:
        builder = datasets.load_dataset_builder(path, name, data_files=data_files, **options)
        splits = builder.info.splits or {}
        if data_files or split not in splits:  # the card does not count a choice of files
            return 0
        return splits[split].num_examples


def dataset_text(record: dict[str, Any], text_field: str, where: str) -> str:
    """The text in a record's field. `where` names the record in the error if there is none."""
    text = record.get(text_field)
    if not isinstance(text, str):
        fields = ", ".join(record)
        raise MyT5Error(f"{where}: the field {text_field!r} is not text (the fields are {fields})")
    return text
