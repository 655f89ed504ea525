"""Reads Parquet, Arrow, `save_to_disk` folders and data sets on the Hub."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.records import read_json
from myt5_hf.files.streams import ARROW, PARQUET, PathLike, Spooled, display_name, is_compressed
from myt5_hf.files.table import Rows, Table
from myt5_hf.files.text import OnError

_BATCH_ROWS = 1024


def is_saved_dataset(path: PathLike) -> bool:
    return Path(path, "state.json").is_file() and Path(path, "dataset_info.json").is_file()


def saved_files(folder: PathLike) -> list[Path]:
    """Beside these the folder may hold the caches of `map`, which are not its data."""
    return [Path(folder, entry["filename"]) for entry in read_json(Path(folder, "state.json")).get("_data_files", ())]


@contextmanager
def _batches(path: PathLike, kind: str) -> Iterator[tuple[Any, Any]]:
    """The schema, and the record batches."""
    require("pyarrow")
    import pyarrow
    from pyarrow import ipc, parquet

    try:
        with open(path, "rb") as file:
            is_stream = not file.peek(6).startswith(b"ARROW1")
            if kind == PARQUET:
                reader = parquet.ParquetFile(file, pre_buffer=False, buffer_size=1 << 20)
                yield reader.schema_arrow, reader.iter_batches(_BATCH_ROWS, use_threads=False)
            elif is_stream:
                reader = ipc.open_stream(file)
                yield reader.schema, reader
            else:
                reader = ipc.open_file(file)
                yield reader.schema, map(reader.get_batch, range(reader.num_record_batches))
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise MyT5Error(f"{display_name(path)}: the {kind} file is damaged or cut off ({error})") from None


def open_columnar(path: PathLike, kind: str) -> Table:
    saved = is_saved_dataset(path)
    files: list[Any] = saved_files(path) if saved else [Spooled(path) if is_compressed(path) else path]
    columns, features = [], {}
    for file in files[:1]:
        with _batches(file, kind) as (schema, _):
            columns = schema.names
            features = (
                json.loads((schema.metadata or {}).get(b"huggingface", b"{}")).get("info", {}).get("features", {})
            )

    def records(file: PathLike) -> Iterator[dict[str, Any]]:
        with _batches(file, kind) as (_, batches):
            for batch in batches:
                for start in range(0, len(batch), _BATCH_ROWS):
                    yield from batch.slice(start, _BATCH_ROWS).to_pylist()

    def rows(on_error: OnError | None) -> Rows:
        return enumerate(chain.from_iterable(map(records, files)), 1)

    described = f"{ARROW} (save_to_disk)" if saved else kind
    return Table(display_name(path), described, columns, rows, "row", class_names=class_names(features))


def parquet_size(path: PathLike) -> int:
    """Once decompressed."""
    require("pyarrow")
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    return sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))


def class_names(features: dict[str, Any]) -> dict[str, list[str]]:
    """By column, from features as `datasets` writes them in JSON: a class label, or a list of them."""
    found = {}
    for column, feature in features.items():
        while (isinstance(feature, list) and feature) or (isinstance(feature, dict) and "feature" in feature):
            feature = feature[0] if isinstance(feature, list) else feature["feature"]
        if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
            found[column] = feature["names"]
    return found
