"""Pulls a checkpoint from the Hub into a plain folder.

The files go through huggingface_hub's cache, which serves them when the Hub is down. Only a
checkpoint's own files come, chosen by name, and so no code does.
"""

import os
import shutil
import warnings
from contextlib import AbstractContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any

from huggingface_hub import constants

from myt5_hf.codec.byte_maps import FILE_NAME, ByteMaps
from myt5_hf.codec.codec import locate_inventory
from myt5_hf.errors import HubFailureError, MissingFileError, MyT5Error, NotFoundError, OfflineError
from myt5_hf.files.outputs import check_writable, finish_replacing, write_json
from myt5_hf.files.records import ADAPTER_CONFIG, RESULTS_FILE, read_json
from myt5_hf.hub.client import (
    ask_hub,
    cached_file,
    describe_failure,
    download_file,
    is_marked_absent,
    is_unreachable,
    list_files,
    mark_absent,
    outage,
    wait_for_hub,
)
from myt5_hf.hub.locations import MINI, RELEASED_REPOS, is_mini, mini_folder
from myt5_hf.hub.origins import record_origin
from myt5_hf.model.checkpoint import (
    ADAPTER_RECORD,
    CONFIG_FILE,
    KEY_FILES,
    OWNED_FILES,
    TOKENIZER_CONFIG,
    TOKENIZER_FILES,
    Checkpoint,
    check_inventory,
    checkpoint_files,
    matching,
    read_maps,
    replace_checkpoint,
    warn_of_unknown_record,
    weight_files,
)
from myt5_hf.publishing.cards import replace_with_another_model

_CONFIGS = (CONFIG_FILE, TOKENIZER_CONFIG)
_SUBWORD_TOKENIZERS = ("T5Tokenizer", "T5TokenizerFast", "MT5Tokenizer", "MT5TokenizerFast")


def pull(
    name: str,
    folder: Path | None = None,
    tokenizer_only: bool = False,
    force: bool = False,
    **options: object,
) -> Path:
    """Copies a checkpoint from the Hub, or `myt5-mini` from the package, to `folder`, which by default is its name.

    `options` are huggingface_hub's, such as `revision`.
    """
    repo = RELEASED_REPOS.get(name, name)
    folder = folder or Path(name.rpartition("/")[2])
    finish_replacing(folder)
    check_writable(folder, force)
    if name == MINI:
        files = _snapshot_files(mini_folder(), tokenizer_only)
    else:
        files = _fetch_files(repo, tokenizer_only, options)
    if is_mini(folder):
        raise MyT5Error(f"{folder} is the package's own copy of {MINI}; choose another folder with --output")
    borrowed = None
    if (name == MINI or repo in RELEASED_REPOS.values()) and FILE_NAME not in [file.name for file in files]:
        borrowed = ByteMaps.read(locate_inventory(mini_folder() if name == MINI else repo, **options))

    replacing: AbstractContextManager[Path]
    if tokenizer_only and folder.is_dir() and weight_files(os.listdir(folder)):
        _check_tokenizer_fits(repo, borrowed or read_maps(str(files[0].parent), {}), Checkpoint(folder))
        files = [file for file in files if file.name in TOKENIZER_FILES]
        replacing = replace_checkpoint(folder, force, only=TOKENIZER_FILES)
    else:
        replacing = replace_with_another_model(folder, force)
    with replacing as staged:
        for file in files:
            shutil.copyfile(file, staged / file.name)
        if borrowed:
            borrowed.write(staged / FILE_NAME)
        if borrowed and not (staged / TOKENIZER_CONFIG).exists():
            write_json(staged / TOKENIZER_CONFIG, {"tokenizer_class": "MyT5Tokenizer"})
        _point_at_installed_classes(staged)
        if (staged / CONFIG_FILE).exists():
            check_inventory(str(staged), read_json(staged / CONFIG_FILE), shown_as=repo)
        if not tokenizer_only and name != MINI:
            record_origin(staged, weight_files(os.listdir(staged)), repo)
    return folder


def _fetch_files(repo: str, tokenizer_only: bool, options: dict[str, Any]) -> list[Path]:
    """The checkpoint's files in the cache: up to date, or as they are if the Hub is down."""
    key_file = _cached_key_file(repo, options)
    if key_file is None or options.get("force_download"):
        return _download_files(repo, tokenizer_only, options)
    snapshot = key_file.parent
    if constants.HF_HUB_OFFLINE or options.get("local_files_only"):
        return _offline_files(repo, snapshot, tokenizer_only, "offline mode is on")

    failure: BaseException | None = outage(repo, key_file.name, **options)
    if failure and is_unreachable(failure):
        files = _offline_files(repo, snapshot, tokenizer_only, "the Hub cannot be reached")
        _warn_of_cached_copy(repo, "the Hub cannot be reached")
        return files
    if _first_lacking(snapshot, tokenizer_only) or _may_lack_record(snapshot):
        if failure:
            # Otherwise the cached key file would tie us to its commit, which may be outdated.
            wait_for_hub(repo, key_file.name, **options)
        return _download_files(repo, tokenizer_only, options)

    # The cache's copy is whole, so nobody needs to wait for a failing Hub.
    if failure is None:
        try:
            return _download_files(repo, tokenizer_only, options, cached_commit=snapshot.name)
        except (HubFailureError, OfflineError) as error:
            if _cached_key_file(repo, options) != key_file:  # the Hub has a newer commit
                raise
            failure = error.__cause__ or error
    _warn_of_cached_copy(repo, describe_failure(failure))
    return _snapshot_files(snapshot, tokenizer_only)


def _offline_files(repo: str, snapshot: Path, tokenizer_only: bool, reason: str) -> list[Path]:
    if lacking := _first_lacking(snapshot, tokenizer_only):
        message = f"{reason}, and the cache's copy of {repo} lacks {lacking}"
        if lacking not in TOKENIZER_FILES:
            message += "; pass --tokenizer-only to get the other files"
        raise NotFoundError(message)
    if _may_lack_record(snapshot):
        warn_of_unknown_record(repo)
    return _snapshot_files(snapshot, tokenizer_only)


def _snapshot_files(snapshot: Path, tokenizer_only: bool) -> list[Path]:
    return [snapshot / name for name in checkpoint_files(os.listdir(snapshot), tokenizer_only)]


def _warn_of_cached_copy(repo: str, reason: str) -> None:
    warnings.warn(f"{reason}, so this is the cache's copy of {repo}", stacklevel=1)


def _may_lack_record(snapshot: Path) -> bool:
    """Whether this is an adapter, and the cache neither has our record nor knows it to be absent."""
    if not (snapshot / ADAPTER_CONFIG).exists() or (snapshot / ADAPTER_RECORD).exists():
        return False
    return not is_marked_absent(snapshot, ADAPTER_RECORD)


def _cached_key_file(repo: str, options: dict[str, Any]) -> Path | None:
    for name in KEY_FILES:
        if path := cached_file(repo, name, **options):
            return path
    return None


def _first_lacking(snapshot: Path, tokenizer_only: bool) -> str | None:
    """Names something that the cache's copy of a checkpoint lacks. None if it is whole."""
    names = os.listdir(snapshot)
    needed = []
    if CONFIG_FILE in names or ADAPTER_RECORD in names:
        needed.append(TOKENIZER_CONFIG)
    if TOKENIZER_CONFIG in names:
        tokenizer_class = read_json(snapshot / TOKENIZER_CONFIG).get("tokenizer_class")
        if tokenizer_class == "MyT5Tokenizer" and not is_marked_absent(snapshot, FILE_NAME):
            needed.append(FILE_NAME)
        elif tokenizer_class in _SUBWORD_TOKENIZERS and "spiece.model" not in names:
            needed.append("tokenizer.json")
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


def _download_files(
    repo: str,
    tokenizer_only: bool,
    options: dict[str, Any],
    cached_commit: str | None = None,
) -> list[Path]:
    """Downloads one commit. If that is `cached_commit`, a failed listing is not tried again."""
    snapshot = _download_key_file(repo, options).parent
    # The cache names a snapshot's folder by its commit. Asking for that keeps all to one version.
    commit = snapshot.name
    ask = partial(ask_hub)
    if commit == cached_commit:
        ask = partial(ask_hub, only_if=lambda error: False)
    available = list_files(repo, commit, ask=ask, token=options.get("token"))
    # With these marks, loading by name needs no answer from the Hub about optional files.
    absent = [name for name in OWNED_FILES if "*" not in name and name not in available]
    mark_absent(snapshot, absent)
    if not tokenizer_only and not weight_files(available):
        raise MyT5Error(f"{repo} has no PyTorch weights here; pass --tokenizer-only to get the other files")
    options = options | {"revision": commit}
    return [download_file(repo, name, **options) for name in checkpoint_files(available, tokenizer_only)]


def _download_key_file(repo: str, options: dict[str, Any]) -> Path:
    try:
        return download_file(repo, CONFIG_FILE, **options)
    except MissingFileError:
        with suppress(MissingFileError):
            return download_file(repo, ADAPTER_CONFIG, **options)
        raise


def _check_tokenizer_fits(repo: str, maps: ByteMaps | None, checkpoint: Checkpoint) -> None:
    """Refuses to put a tokenizer beside weights unless it reads text as theirs did."""
    advice = "pull it into another folder, or leave out --tokenizer-only"
    fingerprint = maps.fingerprint if maps else None
    if fingerprint != _trained_fingerprint(checkpoint):
        raise MyT5Error(
            f"the weights in {checkpoint.name} were not trained on the inventory of {repo}, so its "
            f"tokenizer would ruin them; {advice}"
        )
    if maps and _was_spelled(checkpoint, maps.fingerprint) not in (None, maps.spelled):
        habit = "spells its text" if maps.spelled else "writes codes"
        raise MyT5Error(
            f"the tokenizer of {repo} {habit}, and the weights in {checkpoint.name} were not trained that way; {advice}"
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
