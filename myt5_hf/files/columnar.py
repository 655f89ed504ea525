"""Reads Parquet and Arrow files, and the folders that `Dataset.save_to_disk` writes."""

import json
from collections.abc import Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING

from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.records import Record, read_json
from myt5_hf.files.streams import ARROW, PARQUET, PathLike, Spooled, display_name, is_compressed
from myt5_hf.files.table import Rows, Table
from myt5_hf.files.text import OnError

if TYPE_CHECKING:
    import pyarrow

_BATCH_ROWS = 1024


def open_columnar(path: PathLike, kind: str) -> Table:
    """Opens a file or a `save_to_disk` folder. `kind` is `PARQUET` or `ARROW`."""
    described = kind
    files: list[PathLike] = [path]
    if is_saved_dataset(path):
        described = f"{ARROW} (save_to_disk)"
        files = list(saved_files(path))
    elif is_compressed(path):
        files = [Spooled(path)]  # pyarrow needs to seek

    def rows(on_error: OnError | None) -> Rows:
        records = chain.from_iterable(_records(file, kind) for file in files)
        return enumerate(records, 1)

    table = Table(display_name(path), described, [], rows, "row")
    if files:
        with _open_batches(files[0], kind) as opened:
            table.columns = opened.schema.names
            table.class_names = class_names(_features(opened.schema))
    return table


def is_saved_dataset(path: PathLike) -> bool:
    """Tells whether `Dataset.save_to_disk` wrote this folder."""
    return Path(path, "state.json").is_file() and Path(path, "dataset_info.json").is_file()


def saved_files(folder: PathLike) -> list[Path]:
    """Lists the data files of a `save_to_disk` folder, without the caches that `map` leaves there."""
    state = read_json(Path(folder, "state.json"))
    return [Path(folder, entry["filename"]) for entry in state.get("_data_files", ())]


def parquet_size(path: PathLike) -> int:
    """Returns a Parquet file's size in bytes, once decompressed."""
    require("pyarrow")
    from pyarrow import parquet

    metadata = parquet.read_metadata(path)
    return sum(metadata.row_group(index).total_byte_size for index in range(metadata.num_row_groups))


def class_names(features: Mapping[str, object]) -> dict[str, list[str]]:
    """Returns the names of each column's class labels, from features as `datasets` writes them in JSON."""
    found = {}
    for column, feature in features.items():
        item = _item_feature(feature)
        if isinstance(item, dict) and item.get("_type") == "ClassLabel":
            found[column] = item["names"]
    return found


def _item_feature(feature: object) -> object:
    """The feature of a list's items, however deep. `datasets` has two ways to write a list."""
    if isinstance(feature, list) and feature:
        return _item_feature(feature[0])
    if isinstance(feature, dict) and "feature" in feature:
        return _item_feature(feature["feature"])
    return feature


def _features(schema: "pyarrow.Schema") -> Record:
    metadata = schema.metadata or {}
    written_by_datasets = json.loads(metadata.get(b"huggingface", b"{}"))
    return written_by_datasets.get("info", {}).get("features", {})


def parquet_batches(path: PathLike) -> "AbstractContextManager[_OpenFile]":
    """Opens a Parquet file, to read its `schema` and its `batches`."""
    return _open_batches(Spooled(path) if is_compressed(path) else path, PARQUET)


def _records(file: PathLike, kind: str) -> Iterator[Record]:
    with _open_batches(file, kind) as opened:
        for batch in opened.batches:
            # An Arrow file may be one huge batch, which must not become Python objects at once.
            for start in range(0, len(batch), _BATCH_ROWS):
                yield from batch.slice(start, _BATCH_ROWS).to_pylist()


@dataclass
class _OpenFile:
    schema: "pyarrow.Schema"
    batches: Iterable["pyarrow.RecordBatch"]


@contextmanager
def _open_batches(path: PathLike, kind: str) -> Iterator[_OpenFile]:
    require("pyarrow")
    import pyarrow
    from pyarrow import ipc, parquet

    try:
        with open(path, "rb") as file:
            if kind == PARQUET:
                reader = parquet.ParquetFile(file, pre_buffer=False, buffer_size=1 << 20)
                batches = reader.iter_batches(_BATCH_ROWS, use_threads=False)
                yield _OpenFile(reader.schema_arrow, batches)
            elif file.peek(6).startswith(b"ARROW1"):
                reader = ipc.open_file(file)
                batches = map(reader.get_batch, range(reader.num_record_batches))
                yield _OpenFile(reader.schema, batches)
            else:
                reader = ipc.open_stream(file)
                yield _OpenFile(reader.schema, reader)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        problem = f"the {kind} file is damaged or cut off ({error})"
        raise MyT5Error(f"{display_name(path)}: {problem}") from None
