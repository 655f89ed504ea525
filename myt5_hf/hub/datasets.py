"""Streams a data set through the `datasets` library."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.files.columnar import class_names
from myt5_hf.files.table import Rows, Table
from myt5_hf.files.text import OnError


@contextmanager
def using_datasets(path: str, part: str | None) -> Iterator[Any]:
    require("datasets")
    import datasets

    try:
        yield datasets
    except MyT5Error:
        raise
    except Exception as error:  # of many kinds: the Hub's, a parser's, or that it no longer runs scripts
        raise NotFoundError(f"cannot read the dataset {path} ({part or 'default'}): {error}") from None


def hub_configs(repo: str, token: str | None = None) -> list[str]:
    with using_datasets(repo, None) as datasets:
        return datasets.get_dataset_config_names(repo, token=token)


def open_hub_splits(repo: str, config: str | None, token: str | None = None) -> dict[str, Any]:
    with using_datasets(repo, config) as datasets:
        return dict(datasets.load_dataset(repo, config, streaming=True, token=token))


def hub_table(repo: str, config: str | None, split: str, stream: Any) -> Table:
    def rows(on_error: OnError | None) -> Rows:
        with using_datasets(repo, config):
            yield from enumerate(stream, 1)

    features = stream.features.to_dict() if stream.features else {}
    columns = list(features or next(rows(None), (0, {}))[1])
    name = f"{repo} ({config or 'default'}, {split})"
    return Table(name, "Hub data set", columns, rows, "row", class_names=class_names(features))


def stream_dataset(path: str, name: str | None, split: str, data_files: str | None = None, **options: Any) -> Any:
    with using_datasets(path, name or data_files) as datasets:
        return datasets.load_dataset(path, name, split=split, data_files=data_files, streaming=True, **options)


def dataset_bytes(path: str, name: str | None, split: str, data_files: str | None = None, **options: Any) -> float:
    """The size of a split's files as they are stored, without downloading them."""
    from fsspec import url_to_fs

    with using_datasets(path, name or data_files) as datasets:
        files = datasets.load_dataset_builder(path, name, data_files=data_files, **options).config.data_files[split]
        return sum(system.size(file) for system, file in map(url_to_fs, files))


def dataset_records(path: str, name: str | None, split: str, data_files: str | None = None, **options: Any) -> int:
    """As the dataset's card gives them; 0 if it does not."""
    with using_datasets(path, name or data_files) as datasets:
        splits = datasets.load_dataset_builder(path, name, data_files=data_files, **options).info.splits
        return splits[split].num_examples if splits and split in splits and not data_files else 0


def dataset_text(record: dict[str, Any], text_field: str, where: str) -> str:
    text = record.get(text_field)
    if not isinstance(text, str):
        raise MyT5Error(f"{where}: the field {text_field!r} is not text (the fields are {', '.join(record)})")
    return text
