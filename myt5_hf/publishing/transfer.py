"""Pulls checkpoints from the Hub into plain folders, and pushes them."""

import json
import os
import shutil
import warnings
from collections.abc import Collection
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, constants

from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.errors import MissingFileError, MyT5Error, NotFoundError
from myt5_hf.files.outputs import check_writable, finish_replacing, write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, read_json
from myt5_hf.hub.client import ask_hub, cached_file, download_file, outage
from myt5_hf.hub.locations import ADAPTER_CONFIG, RELEASED_REPOS, locate_file
from myt5_hf.model.checkpoint import (
    CARD_FILE,
    CONFIG_FILE,
    DESCRIPTION_FILES,
    KEY_FILES,
    OWNED_FILES,
    TOKENIZER_CONFIG,
    TOKENIZER_FILES,
    Checkpoint,
    check_inventory,
    matching,
    read_maps,
    replace_checkpoint,
    weight_files,
)
from myt5_hf.publishing.cards import create_card, read_card, replace_with_another_model

_CONFIGS = (CONFIG_FILE, TOKENIZER_CONFIG)


def pull(
    name: str, folder: Path | None = None, tokenizer_only: bool = False, force: bool = False, **options: Any
) -> Path:
    """Copies a checkpoint to `folder`, by default its name. `options` are huggingface_hub's, such as `revision`.

    Only a checkpoint's own files ever move: no code comes down, and no optimiser state, data or log goes up.
    """
    repo = RELEASED_REPOS.get(name, name)
    folder = folder or Path(name.rpartition("/")[2])
    finish_replacing(folder)
    check_writable(folder, force)
    files = _cached_files(repo, tokenizer_only, options) or _downloaded_files(repo, tokenizer_only, options)
    keeps_weights = tokenizer_only and folder.is_dir() and weight_files(os.listdir(folder))
    replacing: AbstractContextManager[Path] = replace_with_another_model(folder, force)
    if keeps_weights:
        _check_fits(repo, files[0].parent, Checkpoint(folder))
        files = [file for file in files if file.name in TOKENIZER_FILES]
        replacing = replace_checkpoint(folder, force, only=TOKENIZER_FILES)
    with replacing as partial:
        for file in files:
            shutil.copyfile(file, partial / file.name)
        _point_at_installed_classes(partial)
        if (partial / CONFIG_FILE).exists():
            check_inventory(str(partial), read_json(partial / CONFIG_FILE), shown_as=repo)
    return folder


def _wanted(names: Collection[str], tokenizer_only: bool) -> list[str]:
    return matching(names, DESCRIPTION_FILES) + ([] if tokenizer_only else weight_files(names))


def _cached_files(repo: str, tokenizer_only: bool, options: dict[str, Any]) -> list[Path] | None:
    """The cache's copy, if it is whole and the Hub is not to be had."""
    if not (key := next(filter(None, (cached_file(repo, name, **options) for name in KEY_FILES)), None)):
        return None
    offline = constants.HF_HUB_OFFLINE or options.get("local_files_only")
    if not offline and not outage(repo, key.name, **options):
        return None
    names = os.listdir(key.parent)
    if lacking := _lacking(key.parent, names, tokenizer_only):
        if not offline and outage(repo, key.name, **options) is None:  # it was a passing fault
            return None
        reason = "offline mode is on" if offline else "the Hub cannot be reached"
        hint = "" if lacking in TOKENIZER_FILES else "; pass --tokenizer-only for the rest"
        raise NotFoundError(f"{reason}, and the cache's copy of {repo} lacks {lacking}{hint}")
    if not offline:
        warnings.warn(f"the Hub cannot be reached, so this is the cache's copy of {repo}", stacklevel=1)
    return [key.parent / name for name in _wanted(names, tokenizer_only)]


def _lacking(snapshot: Path, names: list[str], tokenizer_only: bool) -> str | None:
    needed = [TOKENIZER_CONFIG] if CONFIG_FILE in names else []
    if TOKENIZER_CONFIG in names and read_json(snapshot / TOKENIZER_CONFIG).get("tokenizer_class") == "MyT5Tokenizer":
        needed.append(FILE_NAME)
    if not tokenizer_only:
        if not (weights := weight_files(names)):
            return "its PyTorch weights"
        indexes = [name for name in weights if name.endswith(".index.json")]
        needed += [shard for index in indexes for shard in read_json(snapshot / index)["weight_map"].values()]
        if not indexes and "-of-" in weights[0]:
            return "the index of its weights"
    return next((name for name in needed if name not in names), None)


def _downloaded_files(repo: str, tokenizer_only: bool, options: dict[str, Any]) -> list[Path]:
    try:
        snapshot = download_file(repo, CONFIG_FILE, **options).parent
    except MissingFileError as error:
        try:
            snapshot = download_file(repo, ADAPTER_CONFIG, **options).parent
        except MissingFileError:
            raise error from None
    # The snapshot's folder is named by its commit, which keeps all files to one version.
    api, options = HfApi(token=options.get("token")), options | {"revision": snapshot.name}
    available = ask_hub(repo, lambda: api.list_repo_files(repo, revision=snapshot.name))
    if not tokenizer_only and not weight_files(available):
        raise MyT5Error(f"{repo} has no PyTorch weights here; pass --tokenizer-only for the rest")
    return [download_file(repo, name, **options) for name in _wanted(available, tokenizer_only)]


def _check_fits(repo: str, snapshot: Path, checkpoint: Checkpoint) -> None:
    """A tokenizer may replace another beside weights only if it reads text in the same way."""
    new, recorded = read_maps(str(snapshot), {}), checkpoint.record.get("inventory")
    old = recorded["fingerprint"] if recorded else checkpoint.maps and checkpoint.maps.fingerprint
    is_utf8 = recorded and recorded["name"] == "utf8"
    if (new and new.fingerprint) != (None if is_utf8 else old):
        raise MyT5Error(
            f"the weights in {checkpoint.name} were not trained on the inventory of {repo}, so its tokenizer would "
            "ruin them; pull it into another folder, or leave out --tokenizer-only"
        )
    if new and _was_spelled(checkpoint, new.fingerprint) not in (None, new.spelled):
        theirs = "spells its text" if new.spelled else "writes codes"
        raise MyT5Error(
            f"the tokenizer of {repo} {theirs}, and the weights in {checkpoint.name} were not trained so; pull it "
            "into another folder, or leave out --tokenizer-only"
        )


def _was_spelled(checkpoint: Checkpoint, fingerprint: str) -> bool | None:
    """Whether the weights were trained on spelled text, or None if nothing says."""
    # The folder's own file may be missing or damaged, as that is a reason to pull a tokenizer.
    with suppress(MyT5Error):
        own = read_maps(checkpoint.name, {})
        if own and own.fingerprint == fingerprint:
            return own.spelled
    if results := checkpoint.json(RESULTS_FILE):
        return bool(results.get("spelled"))
    if checkpoint.base:
        return _was_spelled(checkpoint.base, fingerprint)
    return None


def _point_at_installed_classes(folder: Path) -> None:
    """A repository may name its own tokenizer code, which the Auto classes would then ask to run."""
    for path in (folder / name for name in matching(os.listdir(folder), _CONFIGS)):
        config = read_json(path)
        if config.get("tokenizer_class") == "MyT5Tokenizer" and not (folder / FILE_NAME).exists():
            raise NotFoundError(f"the repository has a MyT5Tokenizer, but no {FILE_NAME}")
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
    checkpoint = Checkpoint(folder)
    checkpoint.check()
    if checkpoint.base is None:
        locate_file(folder, TOKENIZER_CONFIG)
    elif os.path.isdir(checkpoint.base.name):
        warnings.warn(
            f"this adapter's base model is the local folder {checkpoint.base.name}, so nobody can load it from the Hub "
            f"until base_model_name_or_path in {ADAPTER_CONFIG} names a repository with those weights",
            stacklevel=1,
        )
    contents: dict[str, Path | bytes] = {name: folder / name for name in _wanted(os.listdir(folder), False)}
    contents |= {name: _without_local_paths(folder / name) for name in matching(contents, (*_CONFIGS, ADAPTER_CONFIG))}
    full_name = repo if dry_run else prepare_repo(repo, private, token)
    card = folder / CARD_FILE
    text = read_card(folder).replace("\r\n", "\n") if card.exists() else str(create_card(folder, full_name))
    # A card of ours names the checkpoint by its folder, and on the Hub its example must name the repository.
    contents[CARD_FILE] = text.replace(f"\nname = {folder.resolve().name!r}\n", f"\nname = {full_name!r}\n").encode()
    sizes = {name: len(data) if isinstance(data, bytes) else data.stat().st_size for name, data in contents.items()}
    if dry_run:
        return {"files": sizes, "url": None}

    def upload() -> Any:
        operations: list[Any] = [CommitOperationAdd(name, data) for name, data in contents.items()]
        api = HfApi(token=token)
        # What is left of another checkpoint, such as weights in another format, might be what loads.
        present = api.list_repo_files(full_name)
        if weight_files(present) and not weight_files(contents):
            raise MyT5Error(f"{folder} has no weights, and its settings might not fit those in {full_name}")
        operations += (CommitOperationDelete(name) for name in matching(present, OWNED_FILES) if name not in contents)
        return api.create_commit(full_name, operations, commit_message="Upload with myt5-hf")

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
    for key in {"_name_or_path", "name_or_path", "base_model_name_or_path"} & set(config):
        config[key] = without_paths(config[key], "path")
    return json.dumps(config, indent=2, ensure_ascii=False).encode()
