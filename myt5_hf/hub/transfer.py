"""Pulls checkpoints from the Hub into plain folders, and pushes them."""

import json
import os
import shutil
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, HfApi, constants

from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.errors import MyT5Error
from myt5_hf.hub.cards import CARD_FILE, create_card
from myt5_hf.inputs.downloads import ask_hub, download_file
from myt5_hf.inputs.locations import RELEASED_REPOS, locate_file
from myt5_hf.inputs.outputs import check_writable, write_folder, write_json
from myt5_hf.inputs.recipes import without_paths
from myt5_hf.inputs.records import read_json
from myt5_hf.inputs.results import RESULTS_FILE
from myt5_hf.model.pairing import check_inventory

# Only what these lists name ever moves: no code comes down, and no optimiser state, data or log goes up.
DESCRIPTION_FILES = (
    FILE_NAME,
    CARD_FILE,
    RESULTS_FILE,
    "config.json",
    "generation_config.json",
    "tokenizer_config.json",
    "special_tokens_map.json",
    "added_tokens.json",
    "tokenizer.json",
    "spiece.model",
    "chat_template.jinja",
)
SAFE_WEIGHTS = ("model.safetensors", "model-*-of-*.safetensors", "model.safetensors.index.json")
PICKLED_WEIGHTS = ("pytorch_model.bin", "pytorch_model-*-of-*.bin", "pytorch_model.bin.index.json")
_CONFIGS = ("config.json", "tokenizer_config.json")


def _matching(names: Collection[str], patterns: Iterable[str]) -> list[str]:
    return sorted(name for name in names if "/" not in name and any(fnmatchcase(name, p) for p in patterns))


def _weights(names: Collection[str]) -> list[str]:
    return _matching(names, SAFE_WEIGHTS) or _matching(names, PICKLED_WEIGHTS)


def pull(
    name: str, folder: Path | None = None, tokenizer_only: bool = False, force: bool = False, **options: Any
) -> Path:
    """Copies a checkpoint to `folder`, by default its name. `options` are huggingface_hub's, such as `revision`."""
    repo = RELEASED_REPOS.get(name, name)
    folder = folder or Path(name.rpartition("/")[2])
    check_writable(folder, force)
    # The snapshot's folder is named by its commit, which keeps all files to one version.
    snapshot = download_file(repo, "config.json", **options).parent
    options["revision"] = snapshot.name
    if constants.HF_HUB_OFFLINE or options.get("local_files_only"):
        available = {*os.listdir(snapshot), "tokenizer_config.json"}
    else:
        api = HfApi(token=options.get("token"))
        available = set(ask_hub(repo, lambda: api.list_repo_files(repo, revision=snapshot.name)))
    names = _matching(available, DESCRIPTION_FILES)
    if not tokenizer_only:
        if not (weights := _weights(available)):
            raise MyT5Error(f"{repo} has no PyTorch weights here; pass --tokenizer-only for the rest")
        names += weights
    files = [download_file(repo, name, **options) for name in names]
    with write_folder(folder, force) as partial:
        for file in files:
            shutil.copyfile(file, partial / file.name)
        _point_at_installed_classes(partial)
    return folder


def _point_at_installed_classes(folder: Path) -> None:
    """A repository may name its own tokenizer code, which the Auto classes would then ask to run."""
    for path in (folder / name for name in _matching(os.listdir(folder), _CONFIGS)):
        config = read_json(path)
        if config.get("tokenizer_class") == "MyT5Tokenizer":
            locate_file(folder, FILE_NAME)  # offline, the cache may hold only a part
        plain = {key: value for key, value in config.items() if key != "auto_map"}
        if (folder / FILE_NAME).exists():
            plain["tokenizer_class"] = "MyT5Tokenizer"
        if plain != config:
            write_json(path, plain, force=True)


def push(
    folder: Path, repo: str, private: bool = False, dry_run: bool = False, token: str | None = None
) -> dict[str, Any]:
    """Uploads a checkpoint in one commit, with a card if it has none. Returns the files' sizes and the commit's URL."""
    if not folder.is_dir():
        raise MyT5Error(f"there is no folder {folder}")
    check_inventory(str(folder), read_json(locate_file(folder, "config.json")))
    locate_file(folder, "tokenizer_config.json")
    present = os.listdir(folder)
    contents: dict[str, Path | bytes] = {
        n: folder / n for n in _matching(present, DESCRIPTION_FILES) + _weights(present)
    }
    contents |= {name: _without_local_paths(folder / name) for name in _CONFIGS}
    full_name = repo if dry_run else prepare_repo(repo, private, token)
    card = folder / CARD_FILE
    text = card.read_text(encoding="utf-8") if card.exists() else str(create_card(folder, full_name))
    # A card of ours names the checkpoint by its folder, and on the Hub its example must name the repository.
    contents[CARD_FILE] = text.replace(f"\nname = {folder.resolve().name!r}\n", f"\nname = {full_name!r}\n").encode()
    sizes = {name: len(data) if isinstance(data, bytes) else data.stat().st_size for name, data in contents.items()}
    if dry_run:
        return {"files": sizes, "url": None}

    def upload() -> Any:
        operations = [CommitOperationAdd(name, data) for name, data in contents.items()]
        return HfApi(token=token).create_commit(full_name, operations, commit_message="Upload with myt5-hf")

    commit = ask_hub(full_name, upload)
    return {"files": sizes, "url": commit.commit_url}


def prepare_repo(repo: str, private: bool, token: str | None = None) -> str:
    """Creates the repository if need be, and returns its full name. Training calls it first, to fail early."""
    api = HfApi(token=token)
    name = ask_hub(repo, lambda: api.create_repo(repo, private=private or None, exist_ok=True)).repo_id
    if private and not ask_hub(name, lambda: api.model_info(name)).private:
        raise MyT5Error(f"{name} exists and is public; make it private on the Hub, or leave out --private")
    return name


def _without_local_paths(config_file: Path) -> bytes:
    config = read_json(config_file)
    for key in ("token", "use_auth_token", "cache_dir", "vocab_file", "tokenizer_file", "special_tokens_map_file"):
        config.pop(key, None)
    for key in {"_name_or_path", "name_or_path"} & set(config):
        config[key] = without_paths(config[key], "path")
    return json.dumps(config, indent=2, ensure_ascii=False).encode()
