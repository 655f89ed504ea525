"""Waits out the Hub's outages and rate limits, for work that takes days."""

import re
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from huggingface_hub import constants, errors, get_hf_file_metadata, hf_hub_download, hf_hub_url, try_to_load_from_cache

from myt5_hf.errors import MissingFileError, MyT5Error, NotFoundError

Answer = TypeVar("Answer")
FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 0.5, 60.0
_PASSING_STATUSES = (408, 425, 429)


class OutageError(MyT5Error):
    """The Hub kept failing, or a wait for it was cut short."""


class RetryPolicy:
    def __init__(self, minutes: float = 20.0, stopped: Callable[[], bool] | None = None) -> None:
        self.minutes, self.stopped = minutes, stopped
        self.renew()

    def renew(self) -> None:
        """All waits between two calls of this share the minutes."""
        self._lost_seconds = 0.0

    def retry(self, what: str, request: Callable[[], Answer]) -> Answer:
        pause = FIRST_WAIT_SECONDS
        while True:
            started = time.monotonic()
            try:
                return request()
            except Exception as error:
                if not (fault := temporary_error(error)):
                    raise
            status = getattr(getattr(fault, "response", None), "status_code", None)
            cause = f"the Hub answered {status}" if status else f"the connection failed ({type(fault).__name__})"
            self._lost_seconds += time.monotonic() - started
            if (wait := min(max(pause, _asked_wait(fault)), 60 * self.minutes - self._lost_seconds)) <= 0:
                raise OutageError(f"{cause} for {what}, and did not recover within {self.minutes:g} minutes") from fault
            warnings.warn(f"{cause} for {what}; trying again in {wait:.0f} s", stacklevel=1)
            self._sleep(wait)
            pause = min(2 * pause, _LONGEST_WAIT_SECONDS)

    def _sleep(self, seconds: float) -> None:
        self._lost_seconds += seconds
        end = time.monotonic() + seconds
        while (left := end - time.monotonic()) > 0:
            if self.stopped and self.stopped():
                raise OutageError("stopped while waiting for the Hub")
            time.sleep(min(left, 0.2))


def temporary_error(error: BaseException | None) -> BaseException | None:
    """The error, or the one behind it, that a later try may not meet."""
    if error is None or isinstance(error, OutageError) or type(error).__name__ == "OfflineModeIsEnabled":
        return None
    if status := getattr(getattr(error, "response", None), "status_code", None):
        return error if status >= 500 or status in _PASSING_STATUSES else None
    # The Hub's client has changed its HTTP library before, so that one's errors are known by name.
    of_transport = any(kind.__name__ == "TransportError" for kind in type(error).__mro__)
    if of_transport or isinstance(error, (ConnectionError, TimeoutError)):
        behind = error.__cause__ or error.__context__
        return None if type(behind).__name__ == "OfflineModeIsEnabled" else error
    return temporary_error(error.__cause__ or error.__context__)


def _asked_wait(fault: BaseException) -> float:
    response = getattr(fault, "response", None)
    if response is None:
        return 0.0
    limit = (
        re.search(r"\bt\s*=\s*(\d+)", response.headers.get("RateLimit", "")) if response.status_code == 429 else None
    )
    seconds = response.headers.get("Retry-After", "") or (limit[1] if limit else "")
    return float(seconds) if seconds.isdecimal() else 0.0


_RETRY_WAITS_SECONDS = (1, 4)


def ask_hub(repo: str, request: Callable[[], Answer]) -> Answer:
    """Tries again after a server error, which the client itself does only for some of its requests."""
    waits = iter(_RETRY_WAITS_SECONDS)
    while True:
        try:
            return request()
        except MyT5Error:
            raise
        except Exception as error:
            if (_status(error) or 0) >= 500 and (wait := next(waits, None)):
                time.sleep(wait)
            elif explained := explain(error, repo):
                raise explained from error
            else:
                raise


def _status(error: BaseException) -> int | None:
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status or (_status(error.__cause__) if error.__cause__ else None)


def explain(error: BaseException, repo: str) -> MyT5Error | None:
    status = _status(error)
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
    if status and status >= 400:
        return NotFoundError(
            f"the Hub answered {status} for {repo}" + ("; try again later" if status >= 429 else f": {error}")
        )
    if error.__cause__ and (cause := explain(error.__cause__, repo)):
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
    def download() -> str:
        cached = _ask_cache(repo, file_name, options)
        if not isinstance(cached, str) and not options.get("local_files_only"):
            fault = outage(repo, file_name, **options)
            if fault and cached:
                raise MissingFileError(f"{repo} on the Hub has no {file_name}")
            if fault and not _status(fault):  # without a network the client would retry for half a minute
                raise fault
        return hf_hub_download(repo, file_name, **options)

    return Path(ask_hub(repo, download))


def _path_in_repo(file_name: str, options: dict[str, Any]) -> str:
    return f"{options['subfolder']}/{file_name}" if options.get("subfolder") else file_name


def _ask_cache(repo: str, file_name: str, options: dict[str, Any]) -> Any:
    """A path, None, or the client's mark for a file that the repository is known to lack."""
    path = _path_in_repo(file_name, options)
    return try_to_load_from_cache(repo, path, cache_dir=options.get("cache_dir"), revision=options.get("revision"))


def cached_file(repo: str, file_name: str, **options: Any) -> Path | None:
    cached = ask_hub(repo, lambda: _ask_cache(repo, file_name, options))
    return Path(cached) if isinstance(cached, str) else None


def outage(repo: str, file_name: str, **options: Any) -> Exception | None:
    """What went wrong, if one request finds no connection or a failing server.

    A slow answer is no outage, and neither is a refusal: the client waits for the one and reports the other.
    """
    url = hf_hub_url(repo, _path_in_repo(file_name, options), revision=options.get("revision"))
    try:
        get_hf_file_metadata(url, token=options.get("token"), timeout=constants.HF_HUB_ETAG_TIMEOUT)
    except Exception as error:
        unreachable = type(error).__name__ in ("ConnectError", "OfflineModeIsEnabled")
        return error if unreachable or (_status(error) or 0) >= 500 else None
    return None
