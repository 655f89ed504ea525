"""Pulls checkpoints from the Hub into plain folders, and pushes them.

Only a checkpoint's own files ever move, chosen by name. No code comes down, and no optimiser state,
data or log goes up.
"""

import json
import os
import shutil
import warnings
from collections.abc import Collection
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperationAdd, CommitOperationDelete, HfApi, constants

from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.errors import MissingFileError, MyT5Error, NotFoundError
from myt5_hf.files.outputs import check_writable, finish_replacing, write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import RESULTS_FILE, read_json
from myt5_hf.hub.client import (
    ask_hub,
    cached_file,
    download_file,
    explaining_errors,
    list_files,
    outage,
)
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

# The files to push, by name: each a path, or the content that is sent in place of the file's.
Contents = dict[str, Path | bytes]

_CONFIGS = (CONFIG_FILE, TOKENIZER_CONFIG)
# Settings that transformers may save in a config, and that describe only this machine.
_LOCAL_SETTINGS = (
    "token",
    "use_auth_token",
    "cache_dir",
    "vocab_file",
    "tokenizer_file",
    "special_tokens_map_file",
)
_NAME_SETTINGS = ("_name_or_path", "name_or_path", "base_model_name_or_path")


def pull(
    name: str,
    folder: Path | None = None,
    tokenizer_only: bool = False,
    force: bool = False,
    **options: object,
) -> Path:
    """Copies a checkpoint from the Hub to `folder`, which by default is its name.

    `options` are huggingface_hub's, such as `revision`.
    """
    repo = RELEASED_REPOS.get(name, name)
    folder = folder or Path(name.rpartition("/")[2])
    finish_replacing(folder)
    check_writable(folder, force)
    files = _fetch_files(repo, tokenizer_only, options)

    replacing: AbstractContextManager[Path]
    if tokenizer_only and folder.is_dir() and weight_files(os.listdir(folder)):
        _check_tokenizer_fits(repo, files[0].parent, Checkpoint(folder))
        files = [file for file in files if file.name in TOKENIZER_FILES]
        replacing = replace_checkpoint(folder, force, only=TOKENIZER_FILES)
    else:
        replacing = replace_with_another_model(folder, force)
    with replacing as staged:
        for file in files:
            shutil.copyfile(file, staged / file.name)
        _point_at_installed_classes(staged)
        if (staged / CONFIG_FILE).exists():
            check_inventory(str(staged), read_json(staged / CONFIG_FILE), shown_as=repo)
    return folder


def _wanted(names: Collection[str], tokenizer_only: bool = False) -> list[str]:
    """The names that belong to the checkpoint."""
    wanted = matching(names, DESCRIPTION_FILES)
    if not tokenizer_only:
        wanted += weight_files(names)
    return wanted


def _fetch_files(repo: str, tokenizer_only: bool, options: dict[str, Any]) -> list[Path]:
    """The checkpoint's files in the cache: up to date, or as they are if the Hub is down."""
    key_file = _cached_key_file(repo, options)
    if key_file is None:
        return _download_files(repo, tokenizer_only, options)
    is_offline = constants.HF_HUB_OFFLINE or options.get("local_files_only")
    if not is_offline and not outage(repo, key_file.name, **options):
        return _download_files(repo, tokenizer_only, options)

    snapshot = key_file.parent
    reason = "offline mode is on" if is_offline else "the Hub cannot be reached"
    if lacking := _first_lacking(snapshot, tokenizer_only):
        if not is_offline and not outage(repo, key_file.name, **options):
            return _download_files(repo, tokenizer_only, options)
        message = f"{reason}, and the cache's copy of {repo} lacks {lacking}"
        if lacking not in TOKENIZER_FILES:
            message += "; pass --tokenizer-only for the rest"
        raise NotFoundError(message)
    if not is_offline:
        warnings.warn(f"{reason}, so this is the cache's copy of {repo}", stacklevel=1)
    return [snapshot / name for name in _wanted(os.listdir(snapshot), tokenizer_only)]


def _cached_key_file(repo: str, options: dict[str, Any]) -> Path | None:
    for name in KEY_FILES:
        if path := cached_file(repo, name, **options):
            return path
    return None


def _first_lacking(snapshot: Path, tokenizer_only: bool) -> str | None:
    """Names something that the cache's copy of a checkpoint lacks. None if it is whole."""
    names = os.listdir(snapshot)
    needed = []
    if CONFIG_FILE in names:
        needed.append(TOKENIZER_CONFIG)
    if TOKENIZER_CONFIG in names:
        tokenizer_class = read_json(snapshot / TOKENIZER_CONFIG).get("tokenizer_class")
        if tokenizer_class == "MyT5Tokenizer":
            needed.append(FILE_NAME)
    if not tokenizer_only:
        weights = weight_files(names)
        indexes = [name for name in weights if name.endswith(".index.json")]
        if not weights:
            return "its PyTorch weights"
        if not indexes and "-of-" in weights[0]:
            return "the index of its weights"
        for index in indexes:
            needed += read_json(snapshot / index)["weight_map"].values()
    return next((name for name in needed if name not in names), None)


def _download_files(repo: str, tokenizer_only: bool, options: dict[str, Any]) -> list[Path]:
    # The cache names a snapshot's folder by its commit. Asking for that keeps all to one version.
    commit = _download_key_file(repo, options).parent.name
    available = list_files(repo, commit, token=options.get("token"))
    if not tokenizer_only and not weight_files(available):
        raise MyT5Error(f"{repo} has no PyTorch weights here; pass --tokenizer-only for the rest")
    options = options | {"revision": commit}
    return [download_file(repo, name, **options) for name in _wanted(available, tokenizer_only)]


def _download_key_file(repo: str, options: dict[str, Any]) -> Path:
    try:
        return download_file(repo, CONFIG_FILE, **options)
    except MissingFileError:
        with suppress(MissingFileError):
            return download_file(repo, ADAPTER_CONFIG, **options)
        raise


def _check_tokenizer_fits(repo: str, snapshot: Path, checkpoint: Checkpoint) -> None:
    """Refuses to put a tokenizer beside weights unless it reads text as theirs did."""
    advice = "pull it into another folder, or leave out --tokenizer-only"
    maps = read_maps(str(snapshot), {})
    fingerprint = maps.fingerprint if maps else None
    if fingerprint != _trained_fingerprint(checkpoint):
        raise MyT5Error(
            f"the weights in {checkpoint.name} were not trained on the inventory of {repo}, so its "
            f"tokenizer would ruin them; {advice}"
        )
    if maps and _was_spelled(checkpoint, maps.fingerprint) not in (None, maps.spelled):
        habit = "spells its text" if maps.spelled else "writes codes"
        raise MyT5Error(
            f"the tokenizer of {repo} {habit}, and the weights in {checkpoint.name} were not trained so; {advice}"
        )


def _trained_fingerprint(checkpoint: Checkpoint) -> str | None:
    """The fingerprint of the inventory that the weights were trained on. None if there was none."""
    recorded = checkpoint.record.get("inventory")
    if recorded and recorded["name"] == "utf8":
        return None
    if recorded:
        return recorded["fingerprint"]
    if checkpoint.maps:
        return checkpoint.maps.fingerprint
    return None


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
    """Removes references to the repository's own code, which the Auto classes would ask to run."""
    has_inventory = (folder / FILE_NAME).exists()
    for name in matching(os.listdir(folder), _CONFIGS):
        config = read_json(folder / name)
        if config.get("tokenizer_class") == "MyT5Tokenizer" and not has_inventory:
            raise NotFoundError(f"the repository has a MyT5Tokenizer, but no {FILE_NAME}")
        changed = dict(config)
        changed.pop("auto_map", None)
        if has_inventory:
            changed["tokenizer_class"] = "MyT5Tokenizer"
        if changed != config:
            write_json(folder / name, changed, force=True)


def push(
    folder: Path,
    repo: str,
    private: bool = False,
    dry_run: bool = False,
    token: str | None = None,
) -> dict[str, Any]:
    """Uploads a checkpoint in one commit, with a new card if it has none.

    Returns the size of each of the `files`, and the commit's `url`, which is None in a dry run.
    """
    _check_pushable(folder)
    contents: Contents = {name: folder / name for name in _wanted(os.listdir(folder))}
    for name in matching(contents, (*_CONFIGS, ADAPTER_CONFIG)):
        contents[name] = _without_local_settings(folder / name)
    if not dry_run:
        repo = prepare_repo(repo, private, token)
    contents[CARD_FILE] = _card_for_hub(folder, repo).encode()
    url = None
    if not dry_run:
        url = _upload(folder, repo, contents, token)
    return {"files": {name: _size(content) for name, content in contents.items()}, "url": url}


def prepare_repo(repo: str, private: bool, token: str | None = None) -> str:
    """Creates the repository if need be, and returns its full name.

    Training calls this before it starts, so that a push that cannot work fails early.
    """
    api = HfApi(token=token)
    create = partial(api.create_repo, repo, private=private or None, exist_ok=True)
    name = ask_hub(repo, create).repo_id
    if private and not ask_hub(name, partial(api.model_info, name)).private:
        raise MyT5Error(
            f"{name} exists and is public; make it private on the Hub, or leave out --private",
        )
    return name


def _check_pushable(folder: Path) -> None:
    if not folder.is_dir():
        raise MyT5Error(f"there is no folder {folder}")
    checkpoint = Checkpoint(folder)
    checkpoint.check()
    if checkpoint.base is None:
        locate_file(folder, TOKENIZER_CONFIG)  # raises if there is no tokenizer
    elif os.path.isdir(checkpoint.base.name):
        warnings.warn(
            f"this adapter's base model is the local folder {checkpoint.base.name}, so nobody can "
            f"load it from the Hub until base_model_name_or_path in {ADAPTER_CONFIG} names a "
            "repository with those weights",
            stacklevel=1,
        )


def _without_local_settings(config_file: Path) -> bytes:
    config = read_json(config_file)
    for key in _LOCAL_SETTINGS:
        config.pop(key, None)
    for key in _NAME_SETTINGS:
        if key in config:
            config[key] = without_paths(config[key], "path")
    return json.dumps(config, indent=2, ensure_ascii=False).encode()


def _card_for_hub(folder: Path, repo: str) -> str:
    if not (folder / CARD_FILE).exists():
        return str(create_card(folder, repo))
    text = read_card(folder).replace("\r\n", "\n")
    # The example in a card of ours names the folder, and on the Hub it must name the repository.
    return text.replace(f"\nname = {folder.resolve().name!r}\n", f"\nname = {repo!r}\n")


def _size(content: Path | bytes) -> int:
    if isinstance(content, bytes):
        return len(content)
    return content.stat().st_size


def _upload(folder: Path, repo: str, contents: Contents, token: str | None) -> str:
    """Replaces the repository's checkpoint with `contents`, and returns the commit's URL."""
    api = HfApi(token=token)
    present = list_files(repo, "main", token=token)
    if weight_files(present) and not weight_files(contents):
        raise MyT5Error(f"{folder} has no weights, and its settings might not fit those in {repo}")

    additions = [CommitOperationAdd(name, content) for name, content in contents.items()]
    # What is left of another checkpoint, such as weights in another format, might be what loads.
    outdated = [name for name in matching(present, OWNED_FILES) if name not in contents]
    deletions = [CommitOperationDelete(name) for name in outdated]
    # These are two steps because huggingface_hub retries the upload, but not the commit.
    with explaining_errors(repo):
        api.preupload_lfs_files(repo, additions, free_memory=False)
    operations = [*additions, *deletions]
    commit = partial(api.create_commit, repo, operations, commit_message="Upload with myt5-hf")
    return ask_hub(repo, commit).commit_url
