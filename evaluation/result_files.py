"""Keeps figures in a file of `results/` as they come, so that a script can be stopped and started again."""

from pathlib import Path

from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import read_json


def record(file: Path, key: str, figures: object) -> None:
    earlier = read_json(file) if file.exists() else {}
    write_json(file, earlier | {key: figures}, force=True)
    print(key, figures, flush=True)
