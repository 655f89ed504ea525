"""Downloads from the Hub, with its failures put in one line that says what to do."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from huggingface_hub import constants, errors, hf_hub_download

from myt5_hf.errors import MissingFileError, MyT5Error, NotFoundError


@contextmanager
def hub_errors(repo: str) -> Iterator[None]:
    try:
        yield
    except MyT5Error:
        raise
    except Exception as error:
        if (explained := _explain(error, repo)) is None:
            raise
        raise explained from error


def _explain(error: BaseException, repo: str) -> MyT5Error | None:
    status = getattr(getattr(error, "response", None), "status_code", None)
    if isinstance(error, errors.HFValidationError):
        return NotFoundError(f"{repo} is neither a local file or folder nor a valid Hub name")
    if isinstance(error, errors.RemoteEntryNotFoundError):
        return MissingFileError(f"{repo} on the Hub has no {str(error.response.url).rpartition('/')[2]}")
    if isinstance(error, errors.RevisionNotFoundError):
        return NotFoundError(f"{repo} on the Hub has no such revision")
    if status in (401, 403):
        return NotFoundError(
            f"the Hub refused access to {repo} ({status}): check the name, and log in with `hf auth login` or set "
            "HF_TOKEN to a token that has the right"
        )
    if status == 404:
        return NotFoundError(f"{repo} is not a local folder, and the Hub has no such repository (404)")
    if status:
        return NotFoundError(f"the Hub answered {status} for {repo}; try again later")
    if error.__cause__ and (cause := _explain(error.__cause__, repo)):
        return cause
    offline = isinstance(error, (errors.LocalEntryNotFoundError, errors.OfflineModeIsEnabled))
    if offline or type(error).__module__.startswith(("httpx", "httpcore")):
        reason = "offline mode is on" if constants.HF_HUB_OFFLINE else "the Hub cannot be reached"
        return NotFoundError(
            f"{repo} is not a local folder or in the cache, and {reason}. Connect and try again, or run "
            f"`myt5 pull {repo}` on a machine that is online and copy the folder here"
        )
    return None


def download_file(repo: str, file_name: str, **options: Any) -> Path:
    with hub_errors(repo):
        return Path(hf_hub_download(repo, file_name, **options))
