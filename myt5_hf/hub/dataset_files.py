"""Lists a data set on the Hub once, and reads its files in ranges, so that no connection has to last."""

import io
import re
from bisect import bisect_left
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import partial
from itertools import islice, takewhile
from typing import Any, NamedTuple

from huggingface_hub import HfApi, constants, get_session, hf_hub_url
from huggingface_hub.utils import build_hf_headers, hf_raise_for_status

from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import check_format, read_json
from myt5_hf.files.streams import unpacked
from myt5_hf.hub.client import RetryPolicy, explain, temporary_error
from myt5_hf.resources import cache_folder

LISTING_FORMAT_VERSION = 1
# A hundred languages each hold one range while they stream.
STREAMING_RANGE_BYTES, BULK_RANGE_BYTES = 2 << 20, 32 << 20
_FIRST_RANGE_BYTES = 1 << 19
_MOST_FILES_IN_ONE_ANSWER, _LISTING_TIMEOUT_SECONDS = 100_000, 120
_NUMBERED = re.compile(r"(.*?)\d+-of-(\d+)\D*")


class HubFile(NamedTuple):
    name: str
    url: str
    size: int


class HubListing:
    """All files of one commit."""

    def __init__(self, repo: str, revision: str | None, retry_policy: RetryPolicy) -> None:
        self.repo, self._patience, self._walked = repo, retry_policy, False
        info = self._ask(partial(_first_contact, repo, revision))
        self.revision: str = info.sha
        self._take({file.rfilename: file.size for file in info.siblings or ()})
        if not 0 < len(self._names) < _MOST_FILES_IN_ONE_ANSWER or None in self._sizes.values():
            self._walk_tree()

    def _ask(self, request: Any) -> Any:
        with _explained(self.repo):
            return self._patience.retry(self.repo, request)

    def _take(self, sizes: dict[str, Any]) -> None:
        self._sizes, self._names = sizes, sorted(sizes)

    def _walk_tree(self) -> None:
        """A call for each thousand files, so the answer is kept."""

        def walk() -> dict[str, int]:
            tree = HfApi().list_repo_tree(self.repo, recursive=True, revision=self.revision, repo_type="dataset")
            return {entry.path: entry.size for entry in tree if hasattr(entry, "size")}

        self._walked = True
        cache = cache_folder("listings") / re.sub(r"[^\w.-]", "-", f"{self.repo}-{self.revision}.json")
        with suppress(MyT5Error, KeyError):
            self._take(check_format(read_json(cache), LISTING_FORMAT_VERSION, cache)["sizes"])
            return
        self._take(self._ask(walk))
        with suppress(OSError):
            write_json(cache, {"format_version": LISTING_FORMAT_VERSION, "sizes": self._sizes}, force=True)

    def matching(self, pattern: str) -> list[HubFile]:
        """In name order, as `datasets` reads them."""
        start = re.split(r"[*?\[]", pattern)[0]
        near = takewhile(
            lambda name: name.startswith(start), islice(self._names, bisect_left(self._names, start), None)
        )
        names = list(filter(_glob_regex(pattern).fullmatch, near))
        if not self._walked and not _are_all_there(names):  # the one answer may have been cut short
            self._walk_tree()
            return self.matching(pattern)
        url = partial(hf_hub_url, self.repo, repo_type="dataset", revision=self.revision)
        return [HubFile(f"{self.repo}/{name}", url(name), self._sizes[name]) for name in names]


def _first_contact(repo: str, revision: str | None) -> Any:
    try:
        return HfApi().dataset_info(repo, revision=revision, files_metadata=True, timeout=_LISTING_TIMEOUT_SECONDS)
    except Exception as error:
        if type(error).__name__ not in ("ConnectError", "OfflineModeIsEnabled"):
            raise
    # A machine without a network is not worth waiting for.
    reason = "offline mode is on" if constants.HF_HUB_OFFLINE else "the Hub cannot be reached"
    raise NotFoundError(
        f"cannot read the dataset {repo}, as {reason}. Connect, or pass --data with local files or with a folder that "
        "`myt5 prepare` made elsewhere"
    )


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except MyT5Error:
        raise
    except Exception as error:
        raise explain(error, name) or NotFoundError(f"cannot read {name}: {error}") from error


def _glob_regex(pattern: str) -> re.Pattern[str]:
    from fsspec.utils import glob_translate

    return re.compile(glob_translate(pattern))


def _are_all_there(names: list[str]) -> bool:
    """Known only from names such as `part-00003-of-00064`."""
    series = Counter(match.groups() for name in names if (match := _NUMBERED.fullmatch(name)))
    return series.total() == len(names) > 0 and all(count >= int(total) for (_, total), count in series.items())


class _Ranges(io.RawIOBase):
    def __init__(self, file: HubFile, retry_policy: RetryPolicy, longest: int) -> None:
        self.file, self.retry_policy, self.longest = file, retry_policy, longest
        self.fetched, self.held = 0, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if not self.held and self.fetched < self.file.size:
            with _explained(self.file.name):
                self.held = memoryview(self.retry_policy.retry(self.file.name, self._fetch))
            self.fetched += len(self.held)
        size = min(len(buffer), len(self.held))
        buffer[:size], self.held = self.held[:size], self.held[size:]
        return size

    def _fetch(self) -> bytearray:
        """The next range, or as much of it as came. Ranges grow, so that a look at a file's start costs little."""
        start, data = self.fetched, bytearray()
        size = min(max(start, _FIRST_RANGE_BYTES), self.longest, self.file.size - start)
        headers = build_hf_headers() | {"Range": f"bytes={start}-{start + size - 1}", "Accept-Encoding": "identity"}
        options: Any = {"headers": headers, "timeout": constants.HF_HUB_DOWNLOAD_TIMEOUT, "follow_redirects": True}
        try:
            with get_session().stream("GET", self.file.url, **options) as response:
                hf_raise_for_status(response)
                unwanted = 0 if response.status_code == 206 else start  # a mirror may send the whole file
                for part in response.iter_bytes():
                    data += part[unwanted:]
                    unwanted = max(unwanted - len(part), 0)
                    if len(data) >= size and response.status_code != 206:
                        break
        except Exception as error:
            if not (data and temporary_error(error)):
                raise
        if not data:
            raise ConnectionError("the answer was empty")
        del data[size:]
        return data


def open_hub_file(file: HubFile, retry_policy: RetryPolicy, range_bytes: int = STREAMING_RANGE_BYTES) -> Any:
    """As `open_binary`."""
    return unpacked(io.BufferedReader(_Ranges(file, retry_policy, range_bytes)), file.name)
