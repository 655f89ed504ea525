"""Makes requests to the Hub, retries them, and explains those that fail.

`RetryPolicy.retry` makes all our retries. huggingface_hub has a loop of its own, but only for some
requests, and with no way to set its length or to interrupt it. The two must never be nested, so
each request is retried by exactly one of them:

- by us: listings, ranges of dataset files, the first question about a file, a download that meets
  a server error, creating a repository, and commits;
- by huggingface_hub: uploads, and downloads that are cut off or rate-limited.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any, NoReturn, TypeVar
from urllib.parse import quote

import tenacity
from huggingface_hub import (
    constants,
    errors,
    get_hf_file_metadata,
    get_session,
    hf_hub_download,
    hf_hub_url,
    try_to_load_from_cache,
)
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status, parse_ratelimit_headers

from myt5_hf.errors import HubFailureError, MissingFileError, MyT5Error, NotCachedError, NotFoundError, OfflineError
from myt5_hf.files.records import ADAPTER_CONFIG

Answer = TypeVar("Answer")
ErrorTest = Callable[[BaseException], bool]

FIRST_WAIT_SECONDS = 0.5
LISTING_TIMEOUT_SECONDS = 120
# How often a command that someone is waiting for tries a request. huggingface_hub has the same.
MOST_TRIES = 6

_LONGEST_WAIT_SECONDS = 60.0
_STOP_CHECK_SECONDS = 0.2
# The Hub counts requests in windows of five minutes, so this outlasts any one rate limit.
_MOST_MINUTES = 6.0
_TEMPORARY_STATUSES = (408, 425, 429)
# Whatever loads a model, an adapter or a tokenizer leaves one of these in the cache.
_FIRST_FILES = ("config.json", ADAPTER_CONFIG, "tokenizer_config.json")


class OutageError(MyT5Error):
    """The Hub kept failing, or a wait for it was interrupted."""


class RetryPolicy:
    """Waits out the Hub's outages and rate limits. The defaults suit work that takes days.

    Args:
        minutes: How much time all failed requests and waits may take together.
        stopped: Asked during each wait. When it returns true, the wait ends in an `OutageError`.
        tries: How often one request may be tried.
    """

    def __init__(
        self,
        minutes: float = 20.0,
        stopped: Callable[[], bool] | None = None,
        tries: float = math.inf,
    ) -> None:
        self.minutes = minutes
        self.stopped = stopped
        self.tries = tries
        self.renew()

    def renew(self) -> None:
        """Starts counting the minutes again."""
        self._lost_seconds = 0.0

    def retry(
        self,
        what: str,
        request: Callable[[], Answer],
        only_if: ErrorTest | None = None,
    ) -> Answer:
        """Calls `request` until it succeeds, with growing waits. `what` names it in messages.

        An error is raised at once unless it is temporary and passes the test `only_if`.
        """

        def timed_request() -> Answer:
            started = time.monotonic()
            try:
                return request()
            except Exception as error:
                self._lost_seconds += time.monotonic() - started if is_worth_retrying(error) else 0
                raise

        def is_worth_retrying(error: BaseException) -> bool:
            return (
                isinstance(error, Exception) and temporary_error(error) is not None and (not only_if or only_if(error))
            )

        def seconds_to_wait(state: tenacity.RetryCallState) -> float:
            growing = tenacity.wait_exponential(FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS)(state)
            return min(max(growing, _requested_wait(_fault_in(state))), self._seconds_left)

        def warn(state: tenacity.RetryCallState) -> None:
            problem = f"{describe_failure(_fault_in(state))} for {what}"
            warnings.warn(f"{problem}; trying again in {state.upcoming_sleep:.0f} s", stacklevel=1)

        def give_up(state: tenacity.RetryCallState) -> NoReturn:
            ending = f"and did not recover within {self.minutes:g} minutes"
            if self._seconds_left > 0:
                ending = f"{state.attempt_number} times"
            raise OutageError(f"{describe_failure(_fault_in(state))} for {what}, {ending}") from _fault_in(state)

        return tenacity.Retrying(
            retry=tenacity.retry_if_exception(is_worth_retrying),
            stop=lambda state: self._seconds_left <= 0 or state.attempt_number >= self.tries,
            wait=seconds_to_wait,
            before_sleep=warn,
            sleep=self._sleep,
            retry_error_callback=give_up,
        )(timed_request)

    @property
    def _seconds_left(self) -> float:
        return 60 * self.minutes - self._lost_seconds

    def _sleep(self, seconds: float) -> None:
        self._lost_seconds += seconds
        while seconds > 0:
            if self.stopped and self.stopped():
                raise OutageError("stopped while waiting for the Hub")
            time.sleep(min(seconds, _STOP_CHECK_SECONDS))
            seconds -= _STOP_CHECK_SECONDS


def _fault_in(state: tenacity.RetryCallState) -> BaseException:
    fault = temporary_error(state.outcome.exception() if state.outcome else None)
    assert fault is not None
    return fault


def _requested_wait(fault: BaseException) -> float:
    """The seconds that the Hub's answer asks us to wait, or 0."""
    response = getattr(fault, "response", None)
    if response is None:
        return 0.0
    retry_after = response.headers.get("Retry-After", "")
    if retry_after.isdecimal():
        return float(retry_after)
    rate_limit = parse_ratelimit_headers(response.headers)
    if rate_limit and response.status_code == 429:
        return float(rate_limit.reset_in_seconds)
    return 0.0


def ask_hub(repo: str, request: Callable[[], Answer], only_if: ErrorTest | None = None) -> Answer:
    """Makes a request about `repo`, retries it for a short while, and explains a failure.

    By default it retries every temporary error except the lack of a network.
    """
    policy = RetryPolicy(_MOST_MINUTES, tries=MOST_TRIES)
    with explaining_errors(repo):
        try:
            return policy.retry(repo, request, only_if or _has_network)
        except OutageError as error:
            raise HubFailureError(f"{error}; try again later") from error.__cause__


def _has_network(error: BaseException) -> bool:
    return not is_unreachable(error)


# Files


def download_file(repo: str, file_name: str, **options: object) -> Path:
    """Downloads a file to the cache, if need be, and returns its path there.

    `options` are huggingface_hub's, such as `revision`. When the Hub fails, what the cache knows is
    used at once: the file, or that the repository lacks it.
    """
    cached = _ask_cache(repo, file_name, options)
    is_known_absent = cached is not None and not isinstance(cached, str)
    if is_known_absent and not _has_appeared(repo, file_name, options):
        raise MissingFileError(f"{repo} on the Hub has no {file_name}")
    try:
        if cached is None and not options.get("local_files_only"):
            # Without a network, `hf_hub_download` would keep trying for half a minute.
            wait_for_hub(repo, file_name, **options)
        return _transfer(repo, file_name, options)
    except OfflineError:
        if cached is None and any(cached_file(repo, name, **options) for name in _FIRST_FILES):
            raise NotCachedError(
                f"{describe_offline()}, and the cache's copy of {repo} lacks {file_name}. {_offline_advice(repo)}"
            ) from None
        raise


def _has_appeared(repo: str, file_name: str, options: dict[str, Any]) -> bool:
    """Whether the Hub now has a file that it lacked before. Only a clear answer overrules the cache."""
    if options.get("local_files_only"):
        return False
    try:
        _request_metadata(repo, file_name, options)
    except Exception:
        return False
    return True


def _transfer(repo: str, file_name: str, options: dict[str, Any]) -> Path:
    download = partial(hf_hub_download, repo, file_name, **options)
    return Path(ask_hub(repo, download, only_if=_is_server_error_in_transfer))


def _is_server_error_in_transfer(error: BaseException) -> bool:
    """Whether this is the one temporary error that `hf_hub_download` does not retry by itself."""
    return isinstance(error, errors.HfHubHTTPError) and error.response.status_code >= 500


def wait_for_hub(repo: str, file_name: str, **options: object) -> None:
    """Asks about a file until there is no `outage`, and raises if that takes too long."""

    def check() -> None:
        if error := outage(repo, file_name, **options):
            raise error

    ask_hub(repo, check)


def outage(repo: str, file_name: str, **options: object) -> Exception | None:
    """Asks once about a file, and returns the error if there is no network or the Hub is failing.

    A slow answer is no outage, and neither is a refusal: `hf_hub_download` waits for the one and
    reports the other.
    """
    try:
        _request_metadata(repo, file_name, options)
    except Exception as error:
        if is_unreachable(error) or _is_temporary_status(status_of(error)):
            return error
    return None


def _request_metadata(repo: str, file_name: str, options: dict[str, Any]) -> None:
    url = hf_hub_url(repo, _path_in_repo(file_name, options), revision=options.get("revision"))
    get_hf_file_metadata(url, token=options.get("token"), timeout=constants.HF_HUB_ETAG_TIMEOUT)


def cached_file(repo: str, file_name: str, **options: object) -> Path | None:
    """The cache's copy of a file, if it has one. Makes no request."""
    cached = _ask_cache(repo, file_name, options)
    if isinstance(cached, str):
        return Path(cached)
    return None


def mark_absent(snapshot: Path, file_names: Iterable[str]) -> None:
    """Notes in the cache that a commit lacks these files, as huggingface_hub does after a 404."""
    marks = _marks_folder(snapshot)
    with suppress(OSError):  # a shared cache may be read-only
        marks.mkdir(parents=True, exist_ok=True)
        for name in file_names:
            (marks / name).touch()


def is_marked_absent(snapshot: Path, file_name: str) -> bool:
    """Whether the cache knows that a commit lacks this file."""
    return (_marks_folder(snapshot) / file_name).exists()


def _marks_folder(snapshot: Path) -> Path:
    return snapshot.parent.parent / ".no_exist" / snapshot.name


def _ask_cache(repo: str, file_name: str, options: dict[str, Any]) -> object:
    """A path, None, or huggingface_hub's mark for a file that the repository is known to lack."""
    with explaining_errors(repo):
        return try_to_load_from_cache(
            repo,
            _path_in_repo(file_name, options),
            cache_dir=options.get("cache_dir"),
            revision=options.get("revision"),
        )


def _path_in_repo(file_name: str, options: dict[str, Any]) -> str:
    if subfolder := options.get("subfolder"):
        return f"{subfolder}/{file_name}"
    return file_name


def list_files(
    repo: str,
    revision: str,
    *,
    ask: Callable[[str, Callable[[], Any]], Any] = ask_hub,
    repo_type: str = "model",
    token: str | None = None,
) -> dict[str, int]:
    """The paths and sizes of all files of a repository. `ask` makes and retries each request.

    `HfApi.list_repo_tree` has no timeout, and its retries would be nested in ours.
    """
    headers = build_hf_headers(token=token)

    def fetch_page(page_url: str) -> Any:
        response = get_session().get(page_url, headers=headers, timeout=LISTING_TIMEOUT_SECONDS)
        hf_raise_for_status(response)
        return response

    tree = f"{constants.ENDPOINT}/api/{repo_type}s/{repo}/tree/{quote(revision, safe='')}"
    url = f"{tree}?recursive=true&expand=false"
    sizes: dict[str, int] = {}
    while url:
        page = ask(repo, partial(fetch_page, url))
        sizes |= {entry["path"]: entry["size"] for entry in page.json() if entry["type"] == "file"}
        url = page.links.get("next", {}).get("url")
    return sizes


# Errors. huggingface_hub has changed its HTTP library before, so that one's are known by name.


def temporary_error(error: BaseException | None) -> BaseException | None:
    """The error, or the one behind it, that a later try may not meet. None if it is permanent."""
    if error is None or isinstance(error, (OutageError, errors.OfflineModeIsEnabled)):
        return None
    if status := getattr(getattr(error, "response", None), "status_code", None):
        return error if _is_temporary_status(status) else None
    behind = error.__cause__ or error.__context__
    if _is_kind(error, "TransportError") or isinstance(error, (ConnectionError, TimeoutError)):
        return None if isinstance(behind, errors.OfflineModeIsEnabled) else error
    return temporary_error(behind)


def _is_temporary_status(status: int | None) -> bool:
    return status is not None and (status >= 500 or status in _TEMPORARY_STATUSES)


def is_unreachable(error: BaseException) -> bool:
    """Whether an error says that there is no network, or that offline mode is on."""
    return isinstance(error, errors.OfflineModeIsEnabled) or _is_kind(error, "ConnectError")


def _is_kind(error: BaseException, *class_names: str) -> bool:
    return any(kind.__name__ in class_names for kind in type(error).__mro__)


def status_of(error: BaseException | None) -> int | None:
    """The HTTP status behind an error, if the Hub answered at all."""
    if error is None:
        return None
    status = getattr(getattr(error, "response", None), "status_code", None)
    return status or status_of(error.__cause__)


def describe_failure(error: BaseException) -> str:
    """A clause such as "the Hub answered 503"."""
    if status := status_of(error):
        return f"the Hub answered {status}"
    return f"the connection failed ({type(error).__name__})"


def describe_offline() -> str:
    """A clause that says why no request got through."""
    if constants.HF_HUB_OFFLINE:
        return "offline mode is on"
    return "the Hub cannot be reached"


@contextmanager
def explaining_errors(repo: str) -> Iterator[None]:
    """Turns the errors that `explain` knows into ours, and lets all others through."""
    try:
        yield
    except MyT5Error:
        raise
    except Exception as error:
        if explained := explain(error, repo):
            raise explained from error
        raise


def explain(error: BaseException, repo: str) -> MyT5Error | None:
    """An error of ours that says in one line what went wrong, or None if it was not the Hub."""
    if isinstance(error, errors.HFValidationError):
        return NotFoundError(f"{repo} is neither a local file or folder nor a valid Hub name")
    if isinstance(error, errors.RemoteEntryNotFoundError):
        return MissingFileError(f"{repo} on the Hub has no {_asked_file(error)}")
    if _is_plain_not_found(error.__cause__):  # huggingface_hub reports it as a file that is not cached
        return MissingFileError(f"{repo} on the Hub has no {_asked_file(error.__cause__)}, or does not exist (404)")
    if isinstance(error, errors.RevisionNotFoundError):
        return NotFoundError(f"{repo} on the Hub has no such revision")
    if isinstance(error, errors.GatedRepoError):
        return NotFoundError(describe_gate(repo, is_dataset="/datasets/" in str(error.response.url)))
    status = status_of(error)
    if status and status >= 400:
        return _explain_status(status, error, repo)
    if error.__cause__ and (explained := explain(error.__cause__, repo)):
        return explained
    is_offline = isinstance(error, errors.LocalEntryNotFoundError) or is_unreachable(error)
    if is_offline or _is_kind(error, "ConnectTimeout", "ProxyError"):
        return OfflineError(
            f"{repo} is not a local folder or in the cache, and {describe_offline()}. {_offline_advice(repo)}"
        )
    if type(error).__module__.startswith(("httpx", "httpcore")):
        return HubFailureError(f"{describe_failure(error)} for {repo}; try again later")
    return None


def _asked_file(error: Any) -> str:
    return str(error.response.url).rpartition("/")[2]


def _is_plain_not_found(error: Any) -> bool:
    """Whether a request for a file met a 404 without the Hub's error code, as mirrors give for a missing file."""
    if type(error) is not errors.HfHubHTTPError or error.response.status_code != 404:
        return False
    return "/resolve/" in str(error.response.url)


def _offline_advice(repo: str) -> str:
    return f"Connect and try again, or run `myt5 pull {repo}` on a machine that is online and copy the folder here"


def describe_gate(name: str, is_dataset: bool) -> str:
    """Says how to get into a gated repository. `name` is the repository, or a file in it."""
    page = "/".join(name.split("/")[:2])
    if is_dataset:
        page = f"datasets/{page}"
    return (
        f"{name} is gated: accept its conditions at {constants.ENDPOINT}/{page}, and then log in "
        "with `hf auth login` or set HF_TOKEN"
    )


def _explain_status(status: int, error: BaseException, repo: str) -> MyT5Error:
    if status in (401, 403):
        return NotFoundError(
            f"the Hub refused access to {repo} ({status}): check the name, and log in with `hf auth login` or set "
            "HF_TOKEN to a token that has access"
        )
    if status == 404:
        return NotFoundError(f"{repo} is not a local folder, and the Hub has no such repository (404)")
    if _is_temporary_status(status):
        return HubFailureError(f"the Hub answered {status} for {repo}; try again later")
    return NotFoundError(f"the Hub answered {status} for {repo}: {error}")
