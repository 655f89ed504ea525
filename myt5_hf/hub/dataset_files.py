"""Lists a dataset on the Hub once, and reads its files in ranges, so that no connection has to last.

`HfFileSystem` cannot do this for us. It lists without a timeout, gives up on an outage after half
a minute, cannot be interrupted, and would return the wrong bytes if a mirror ignored the range.
"""

import io
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from functools import partial
from itertools import islice
from typing import TYPE_CHECKING, Any, NamedTuple

from huggingface_hub import DatasetInfo, HfApi, constants, get_session, hf_hub_url
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import check_format, read_json
from myt5_hf.files.streams import unpacked
from myt5_hf.hub.client import (
    LISTING_TIMEOUT_SECONDS,
    Answer,
    RetryPolicy,
    describe_offline,
    explain,
    is_unreachable,
    list_files,
    temporary_error,
)
from myt5_hf.resources import cache_folder

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

LISTING_FORMAT_VERSION = 1
# Small, because each of a hundred languages holds one range in memory while they stream.
STREAMING_RANGE_BYTES = 2 << 20
BULK_RANGE_BYTES = 32 << 20

_FIRST_RANGE_BYTES = 1 << 19
_MOST_FILES_IN_ONE_ANSWER = 100_000
_PARTIAL_CONTENT = 206
_NUMBERED_NAME = re.compile(r"(.*?)\d+-of-(\d+)\D*")


class HubFile(NamedTuple):
    """A file of one commit of a dataset."""

    name: str
    url: str
    size: int


class HubListing:
    """All files of one commit of a dataset.

    They usually come in one answer. If that is incomplete, the repository's tree is listed instead.
    """

    def __init__(self, repo: str, revision: str | None, retry_policy: RetryPolicy) -> None:
        self.repo = repo
        self._ask = partial(_request, retry_policy)
        self._has_whole_tree = False
        info = self._ask(repo, partial(_dataset_info, repo, revision))
        self.revision = str(info.sha)
        sizes = {file.rfilename: file.size for file in info.siblings or ()}
        if 0 < len(sizes) < _MOST_FILES_IN_ONE_ANSWER and None not in sizes.values():
            self._set_files(sizes)
        else:
            self._list_tree()

    def matching(self, pattern: str) -> list[HubFile]:
        """The files that match a glob pattern, sorted by name, as `datasets` reads them."""
        names = self._matching_names(pattern)
        if not self._has_whole_tree and not _are_all_there(names):
            self._list_tree()  # the one answer may have been cut short
            names = self._matching_names(pattern)
        url_of = partial(hf_hub_url, self.repo, repo_type="dataset", revision=self.revision)
        return [HubFile(f"{self.repo}/{name}", url_of(name), self._sizes[name]) for name in names]

    def _matching_names(self, pattern: str) -> list[str]:
        from fsspec.utils import glob_translate

        # mC4 has 59,000 files, so only those that start as the pattern does are tried.
        fixed_start = re.split(r"[*?\[]", pattern)[0]
        regex = re.compile(glob_translate(pattern))
        names = []
        for name in islice(self._names, bisect_left(self._names, fixed_start), None):
            if not name.startswith(fixed_start):
                break
            if regex.fullmatch(name):
                names.append(name)
        return names

    def _set_files(self, sizes: dict[str, Any]) -> None:
        self._sizes = sizes
        self._names = sorted(sizes)

    def _list_tree(self) -> None:
        """Lists all files. That takes a request for each thousand, so the result is cached."""
        self._has_whole_tree = True
        file_name = re.sub(r"[^\w.-]", "-", f"{self.repo}-{self.revision}.json")
        cache = cache_folder("listings") / file_name
        with suppress(MyT5Error, KeyError):
            stored = check_format(read_json(cache), LISTING_FORMAT_VERSION, cache)
            self._set_files(stored["sizes"])
            return
        self._set_files(list_files(self.repo, self.revision, ask=self._ask, repo_type="dataset"))
        with suppress(OSError):
            listing = {"format_version": LISTING_FORMAT_VERSION, "sizes": self._sizes}
            write_json(cache, listing, force=True)


def _request(retry_policy: RetryPolicy, name: str, request: Callable[[], Answer]) -> Answer:
    """Makes a request with retries. Whatever still goes wrong becomes an error of one line."""
    try:
        return retry_policy.retry(name, request)
    except MyT5Error:
        raise
    except Exception as error:
        raise explain(error, name) or NotFoundError(f"cannot read {name}: {error}") from error


def _dataset_info(repo: str, revision: str | None) -> DatasetInfo:
    try:
        return HfApi().dataset_info(
            repo,
            revision=revision,
            files_metadata=True,
            timeout=LISTING_TIMEOUT_SECONDS,
        )
    except Exception as error:
        if not is_unreachable(error):
            raise
    # A machine that has no network at the start is not worth waiting for. This is raised outside
    # the handler, so that the retry loop does not find the connection error behind it.
    raise NotFoundError(
        f"cannot read the dataset {repo}, as {describe_offline()}. Connect, or pass --data with "
        "local files or with a folder that `myt5 prepare` made elsewhere"
    )


def _are_all_there(names: list[str]) -> bool:
    """Whether names such as `part-00003-of-00064` show that no file of their series is missing."""
    files_in_series: Counter[tuple[str, ...]] = Counter()
    for name in names:
        match = _NUMBERED_NAME.fullmatch(name)
        if not match:
            return False
        files_in_series[match.groups()] += 1
    return bool(names) and all(count >= int(total) for (_, total), count in files_in_series.items())


def open_hub_file(
    file: HubFile,
    retry_policy: RetryPolicy,
    range_bytes: int = STREAMING_RANGE_BYTES,
) -> AbstractContextManager[io.BufferedReader]:
    """Opens a file for reading, and decompresses it as `open_binary` does a local one."""
    reader = _RangeReader(file, retry_policy, range_bytes)
    return unpacked(io.BufferedReader(reader), file.name)


class _RangeReader(io.RawIOBase):
    """Reads a file from start to end, with one request for each range of bytes."""

    def __init__(self, file: HubFile, retry_policy: RetryPolicy, longest_range: int) -> None:
        self.file = file
        self.retry_policy = retry_policy
        self.longest_range = longest_range
        self.fetched_bytes = 0
        self.unread = memoryview(b"")

    def readable(self) -> bool:
        """Always true."""
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        """Fills `buffer` as far as the current range goes, and returns the number of bytes."""
        if not self.unread and self.fetched_bytes < self.file.size:
            self.unread = memoryview(_request(self.retry_policy, self.file.name, self._fetch_range))
            self.fetched_bytes += len(self.unread)
        target = memoryview(buffer)
        size = min(len(target), len(self.unread))
        target[:size] = self.unread[:size]
        self.unread = self.unread[size:]
        return size

    def _fetch_range(self) -> bytearray:
        """The next range, or as much of it as came before the connection broke."""
        start = self.fetched_bytes
        # Ranges double in length, so that a look at a file's start costs little.
        size = min(max(start, _FIRST_RANGE_BYTES), self.longest_range, self.file.size - start)
        data = bytearray()
        try:
            self._receive(data, start, size)
        except Exception as error:
            if not data or not temporary_error(error):
                raise
        if not data:
            raise ConnectionError("the answer was empty")
        del data[size:]
        return data

    def _receive(self, data: bytearray, start: int, size: int) -> None:
        headers = build_hf_headers()
        headers["Range"] = f"bytes={start}-{start + size - 1}"
        headers["Accept-Encoding"] = "identity"
        with get_session().stream(
            "GET",
            self.file.url,
            headers=headers,
            timeout=constants.HF_HUB_DOWNLOAD_TIMEOUT,
            follow_redirects=True,
        ) as response:
            hf_raise_for_status(response)
            is_whole_file = response.status_code != _PARTIAL_CONTENT  # as from some mirrors
            to_skip = start if is_whole_file else 0
            for part in response.iter_bytes():
                data += part[to_skip:]
                to_skip = max(to_skip - len(part), 0)
                if is_whole_file and len(data) >= size:
                    break
