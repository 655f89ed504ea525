"""Keeps saved tokenizers readable by transformers 4."""

from pathlib import Path
from typing import Any

from myt5_hf.inputs.outputs import write_json
from myt5_hf.inputs.records import read_json
from myt5_hf.inputs.streams import PathLike


def use_portable_keys(config_file: PathLike) -> None:
    """Version 5 lists tokens under a key where version 4 expects a mapping and fails. Both read the older key."""
    config = read_json(config_file)
    if isinstance(config.get("extra_special_tokens"), list):
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
        write_json(config_file, config, force=True)


def save_tokenizer(tokenizer: Any, folder: Path) -> None:
    """For any tokenizer, ByT5's too."""
    tokenizer.save_pretrained(folder)
    use_portable_keys(folder / "tokenizer_config.json")
