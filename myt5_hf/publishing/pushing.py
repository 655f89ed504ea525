"""Pushes a checkpoint to the Hub.

Only a checkpoint's own files go, chosen by name: no optimiser state, data or log, and no local path.
"""

import json
import os
import warnings
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import CommitOperation, CommitOperationAdd, CommitOperationDelete, HfApi

from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import ADAPTER_CONFIG, read_json
from myt5_hf.hub.client import (
    ask_hub,
    explaining_errors,
    list_files,
    status_of,
)
from myt5_hf.hub.locations import locate_file
from myt5_hf.model.checkpoint import (
    CARD_FILE,
    CONFIG_FILE,
    ONNX_EXPORT_FILES,
    ONNX_GRAPHS,
    OWNED_FILES,
    PAGE_FILES,
    PAGE_SETTINGS,
    TOKENIZER_CONFIG,
    Checkpoint,
    checkpoint_files,
    matching,
    onnx_export_files,
    weight_files,
)
from myt5_hf.publishing.cards import card_if_possible, read_card

# The files to push, by name: each a path, or the content that is sent in place of the file's.
Contents = dict[str, Path | bytes]

_CONFIGS = (CONFIG_FILE, TOKENIZER_CONFIG, ADAPTER_CONFIG)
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


def push(
    folder: Path,
    repo: str,
    private: bool = False,
    dry_run: bool = False,
    token: str | None = None,
) -> dict[str, Any]:
    """Uploads a checkpoint in one commit, with a new card if it has none. An ONNX export becomes a static Space.

    Returns the size of each of the `files`, and the commit's `url`, which is None in a dry run.
    """
    repo_type = "space" if _pushable(folder).is_onnx else "model"
    names = checkpoint_files(os.listdir(folder)) + onnx_export_files(folder)
    contents: Contents = {name: folder / name for name in names}
    for name in matching(contents, _CONFIGS):
        contents[name] = _without_local_settings(folder / name)
    if not dry_run:
        repo = prepare_repo(repo, private, token, repo_type)
    card = _card_for_hub(folder, repo)
    if card is not None:
        contents[CARD_FILE] = card.encode()
    url = None
    if not dry_run:
        url = _upload(folder, repo, contents, token, repo_type)
    return {"files": {name: _size(content) for name, content in contents.items()}, "url": url}


def prepare_repo(repo: str, private: bool, token: str | None = None, repo_type: str = "model") -> str:
    """Creates the repository if need be, checks the right to write, and returns its full name.

    Training calls this before it starts, so that a push that cannot work fails early.
    """
    api = HfApi(token=token)
    create = partial(api.create_repo, repo, private=private or None, exist_ok=True, repo_type=repo_type)
    if repo_type == "space":
        create = partial(create, space_sdk="static")
    name = ask_hub(repo, create).repo_id
    _check_write_access(api, name, repo_type)
    if private and not ask_hub(name, partial(api.repo_info, name, repo_type=repo_type)).private:
        raise MyT5Error(
            f"{name} exists and is public; make it private on the Hub, or leave out --private",
        )
    return name


def _check_write_access(api: HfApi, repo: str, repo_type: str) -> None:
    """Refuses a token that may only read. `create_repo` accepts one if the repository exists."""
    try:
        _ask_to_write(api, repo, repo_type)
    except NotFoundError as error:
        status = status_of(error)
        if status not in (401, 403):
            raise
        raise NotFoundError(
            f"the Hub refused access to write to {repo} ({status}): check the name, and log in "
            "with `hf auth login` or set HF_TOKEN to a token with write access to it"
        ) from None


def _ask_to_write(api: HfApi, repo: str, repo_type: str) -> None:
    try:
        ask_hub(repo, partial(api.auth_check, repo, repo_type=repo_type, write=True))
    except NotFoundError as error:
        if status_of(error) != 404:
            raise
        # A mirror may lack that route. Asking how to upload an empty file needs the same right,
        # and changes nothing.
        with explaining_errors(repo):
            api.preupload_lfs_files(repo, [CommitOperationAdd(CONFIG_FILE, b"")], repo_type=repo_type)


def _pushable(folder: Path) -> Checkpoint:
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
    for name in (*ONNX_GRAPHS, PAGE_SETTINGS, *PAGE_FILES) if checkpoint.is_onnx else ():
        if not (folder / name).is_file():
            raise MyT5Error(f"{folder} has no {name}, which its page needs; export the model again")
    return checkpoint


def _without_local_settings(config_file: Path) -> bytes:
    config = read_json(config_file)
    for key in _LOCAL_SETTINGS:
        config.pop(key, None)
    for key in _NAME_SETTINGS:
        if key in config:
            config[key] = without_paths(config[key], "path")
    return json.dumps(config, indent=2, ensure_ascii=False).encode()


def _card_for_hub(folder: Path, repo: str) -> str | None:
    if not (folder / CARD_FILE).exists():
        return card_if_possible(folder, repo)
    text = read_card(folder).replace("\r\n", "\n")
    # The example in a card of ours names the folder, and on the Hub it must name the repository.
    return text.replace(f"\nname = {folder.resolve().name!r}\n", f"\nname = {repo!r}\n")


def _size(content: Path | bytes) -> int:
    if isinstance(content, bytes):
        return len(content)
    return content.stat().st_size


def _upload(folder: Path, repo: str, contents: Contents, token: str | None, repo_type: str) -> str:
    """Replaces the repository's checkpoint with `contents`, and returns the commit's URL.

    A card that the Hub rejects is left out, and removed from `contents`.
    """
    api = HfApi(token=token)
    present = list_files(repo, "main", repo_type=repo_type, token=token)
    if repo_type == "model" and weight_files(present) and not weight_files(contents):
        raise MyT5Error(f"{folder} has no weights, and its settings might not fit those in {repo}")

    additions = [CommitOperationAdd(name, content) for name, content in contents.items()]
    # What is left of another checkpoint, such as weights in another format, might be what loads.
    owned = matching(present, OWNED_FILES) if repo_type == "model" else present.keys() & ONNX_EXPORT_FILES
    outdated = [name for name in owned if name not in contents]
    deletions = [CommitOperationDelete(name) for name in outdated if name != CARD_FILE]
    # These are two steps because huggingface_hub retries the upload, but not the commit.
    with explaining_errors(repo):
        api.preupload_lfs_files(repo, additions, repo_type=repo_type, free_memory=False)
    try:
        return ask_hub(repo, partial(_commit, api, repo, repo_type, [*additions, *deletions]))
    except NotFoundError as error:
        rejection = error.__cause__
        if not str(rejection).startswith(f"Invalid metadata in {CARD_FILE}"):
            raise
    warnings.warn(f"the Hub rejects the card, so it is not pushed: {rejection}", stacklevel=1)
    del contents[CARD_FILE]
    additions = [addition for addition in additions if addition.path_in_repo != CARD_FILE]
    return ask_hub(repo, partial(_commit, api, repo, repo_type, [*additions, *deletions]))


def _commit(api: HfApi, repo: str, repo_type: str, operations: list[CommitOperation]) -> str:
    try:
        commit = api.create_commit(repo, operations, commit_message="Upload with myt5-hf", repo_type=repo_type)
        return commit.commit_url
    except json.JSONDecodeError as error:  # an error page came in answer to the check of the card
        raise ConnectionError("the answer was not JSON") from error
