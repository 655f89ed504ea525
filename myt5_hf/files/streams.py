"""Opens a file or standard input as bytes, decompresses it, and recognises binary formats."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from typing import IO, TYPE_CHECKING, cast

from myt5_hf.errors import MyT5Error

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

PathLike = str | os.PathLike[str]
STDIO = "-"
COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".zst", ".zstd")

# Text shrinks 3 to 10 times. Any file may expand to the allowance; beyond it, the ratio is limited.
EXPANSION_ALLOWANCE_BYTES = 256 << 20
MAX_EXPANSION_RATIO = 200

PARQUET = "Parquet"
ARROW = "Arrow"
ZIP = "a zip archive or a spreadsheet"
TAR = "a tar archive"
# How each binary format begins, and what messages call it.
_SIGNATURES = {
    rb"PAR1[\x00-\x1f]": PARQUET,
    rb"ARROW1\0\0|\xff\xff\xff\xff..[\0-\x01]\0": ARROW,
    rb"PK\x03\x04": ZIP,
    rb"\xd0\xcf\x11\xe0": "an old Excel or Word file (.xls, .doc)",
    rb"%PDF-\d": "a PDF",
    rb"SQLite format 3\0": "an SQLite database",
    rb"\x80[\x02-\x05][\x95\]}(c]": "a Python pickle",
    rb"\x93NUMPY": "a NumPy array",
    rb"\x89HDF": "an HDF5 file",
    rb"\x89PNG|\xff\xd8\xff": "an image",
    rb"Obj\x01": "an Avro file",
    rb"7z\xbc\xaf|Rar!\x1a": "a 7z or RAR archive",
    rb"\x04\x22\x4d\x18": "an LZ4 archive",
    rb".{257}ustar(?:\0|  \0)": TAR,
}
_ANY_SIGNATURE = re.compile(b"|".join(b"(%b)" % pattern for pattern in _SIGNATURES), re.DOTALL)
_SIGNATURE_BYTES = 512
_LFS_POINTER = b"version https://git-lfs.github.com/spec/"

_REPO_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")

_BUFFER_BYTES = 1 << 16
_SIZE_SAMPLE_BYTES = 1 << 20

on_open: ContextVar[Callable[[PathLike], None] | None] = ContextVar("on_open", default=None)
"""Is called with each file that is opened for reading, and may refuse it."""


class UnknownFormatError(MyT5Error):
    """A file is of a format that cannot be read where it was given."""


@contextmanager
def open_binary(path: PathLike) -> Iterator[io.BufferedReader]:
    """Opens a file for reading, and decompresses it. `-` is standard input."""
    name = display_name(path)
    with ExitStack() as stack:
        file: IO[bytes]
        if path == STDIO:
            file = sys.stdin.buffer
        else:
            try:
                file = stack.enter_context(open(path, "rb"))
            except OSError as error:
                raise MyT5Error(f"cannot read {name}: {error.strerror}") from None
        if watcher := on_open.get():
            watcher(path)
        yield stack.enter_context(unpacked(file, name))


@contextmanager
def unpacked(file: IO[bytes], name: str) -> Iterator[io.BufferedReader]:
    """Decompresses an open file. gzip, xz, bzip2 and zstd are recognised by their content."""
    counted = _CountingReader(cast(io.BufferedIOBase, file))
    stream: io.BufferedReader = io.BufferedReader(counted, _BUFFER_BYTES)
    head = stream.peek(64)
    if head.startswith(_LFS_POINTER):
        raise MyT5Error(f"{name} is a Git LFS pointer, not the file itself: run `git lfs pull`")
    decompress = _decompressor(head)
    if decompress is None:
        yield stream
        return
    with decompress(stream) as source:
        yield io.BufferedReader(_DecompressedReader(source, counted, name), _BUFFER_BYTES)


def read_bytes(path: PathLike, limit_bytes: int) -> bytearray:
    """Reads a whole file, and refuses it as soon as it passes the limit."""
    data = bytearray()
    with open_binary(path) as stream:
        while chunk := stream.read(1 << 18):
            data += chunk
            if len(data) > limit_bytes:
                limit = f"{limit_bytes >> 20} MiB"
                raise MyT5Error(f"{display_name(path)} is larger than the limit of {limit}")
    return data


class _CountingReader(io.RawIOBase):
    """Passes bytes on, and counts them."""

    def __init__(self, source: io.BufferedIOBase) -> None:
        self.source = source
        self.count = 0

    def readable(self) -> bool:
        """Always true."""
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        """Reads what a pipe has now, without waiting for more, so that output keeps up with input."""
        view = memoryview(buffer)
        data = self.source.read1(len(view))
        view[: len(data)] = data
        self.count += len(data)
        return len(data)


class _DecompressedReader(_CountingReader):
    """Passes a decompressor's bytes on, and refuses a file that would fill the memory or disk."""

    def __init__(self, source: io.BufferedIOBase, compressed: _CountingReader, name: str) -> None:
        super().__init__(source)
        self.compressed = compressed
        self.label = name

    def readinto(self, buffer: "WriteableBuffer") -> int:
        """Reads, and turns the decompressor's errors into ours."""
        try:
            size = super().readinto(buffer)
        except MyT5Error:  # from the source, such as the Hub
            raise
        except Exception as error:  # each decompressor has errors of its own
            problem = f"the compressed data is damaged or cut off ({error})"
            raise MyT5Error(f"{self.label}: {problem}") from None
        if self.count > EXPANSION_ALLOWANCE_BYTES + MAX_EXPANSION_RATIO * self.compressed.count:
            raise MyT5Error(
                f"{self.label}: expands to more than {MAX_EXPANSION_RATIO} times its size; "
                "if that is intended, decompress it first"
            )
        return size


def _decompressor(head: bytes) -> Callable[[io.BufferedReader], io.BufferedIOBase] | None:
    if head.startswith(b"\x1f\x8b"):
        return gzip.open
    if head.startswith(b"\xfd7zXZ\0"):
        return lzma.open
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.open
    if head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")):
        return _open_zstd
    return None


def _open_zstd(stream: io.BufferedReader) -> io.BufferedIOBase:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    # Large corpora are often packed with `--long=31`.
    return zstd.open(stream, options={zstd.DecompressionParameter.window_log_max: 31})


class Spooled(os.PathLike[str]):
    """A temporary copy of a pipe, which can be read more than once. Messages still name the pipe."""

    def __init__(self, path: PathLike) -> None:
        import shutil
        import tempfile

        self.name = display_name(path)
        self._folder = tempfile.TemporaryDirectory()
        self._copy = os.path.join(self._folder.name, os.path.basename(path))
        with open_binary(path) as stream, open(self._copy, "wb") as copy:
            shutil.copyfileobj(stream, copy)

    def __fspath__(self) -> str:
        return self._copy

    def __str__(self) -> str:
        return self.name


def rereadable(path: PathLike) -> PathLike:
    """Returns a path that can be read more than once: the path itself, or a copy of a pipe."""
    is_ordinary = os.path.isfile(path) or os.path.isdir(path)
    if path == STDIO or (os.path.exists(path) and not is_ordinary):
        return Spooled(path)
    return path


def is_repo_name(name: str) -> bool:
    """Whether this has the form `owner/name` of a Hub repository, and is no path."""
    return bool(_REPO_NAME.fullmatch(name)) and not os.path.exists(name)


def display_name(path: PathLike) -> str:
    """Returns what messages call a file."""
    if path == STDIO:
        return "standard input"
    if isinstance(path, Spooled):
        return path.name
    return os.fspath(path)


def plain_name(path: PathLike) -> str:
    """Returns the file's name without a compression suffix."""
    name = os.path.basename(path)
    stem, suffix = os.path.splitext(name)
    return stem if suffix.lower() in COMPRESSED_SUFFIXES else name


def format_suffix(path: PathLike) -> str:
    """Returns the suffix that tells the format, in lower case: `.csv` for `a.CSV.gz`."""
    return os.path.splitext(plain_name(path))[1].lower()


def is_compressed(path: PathLike) -> bool:
    """Tells by its content whether a file is compressed."""
    with open_binary(path) as stream:
        return isinstance(stream.raw, _DecompressedReader)


def uncompressed_size(path: PathLike) -> int:
    """Returns a file's size once decompressed. A large file's is estimated from its first megabyte."""
    size = os.path.getsize(path)
    with open_binary(path) as stream:
        raw = stream.raw
        if not isinstance(raw, _DecompressedReader):
            return size
        while raw.compressed.count < _SIZE_SAMPLE_BYTES and stream.read(_BUFFER_BYTES):
            pass
        return raw.count * size // raw.compressed.count


def sample_line_count(stream: io.BufferedReader) -> tuple[int, int]:
    """Counts the lines with text in about the first stored megabyte, and the stored bytes they took."""
    stored = cast(_CountingReader, stream.raw)
    if isinstance(stored, _DecompressedReader):
        stored = stored.compressed
    lines = 0
    for line in stream:
        if not line.isspace():
            lines += 1
        if stored.count > _SIZE_SAMPLE_BYTES:
            # The last buffer has only just been fetched, so its lines are not counted yet.
            return lines, stored.count - _BUFFER_BYTES
    return lines, stored.count


def binary_format(head: bytes) -> str | None:
    """Names the binary format that begins with these bytes. None means that it may be text."""
    found = _ANY_SIGNATURE.match(head)
    if found is None or found.lastindex is None:
        return None
    return list(_SIGNATURES.values())[found.lastindex - 1]


def binary_format_of(path: PathLike) -> str | None:
    """Names a file's binary format, beneath any compression. None means that it may be text."""
    with open_binary(path) as stream:
        return binary_format(stream.read(_SIGNATURE_BYTES))


def refusal(name: str, kind: str) -> UnknownFormatError:
    """Returns the error for a file whose format cannot be read, with advice on what to do."""
    if kind in (PARQUET, ARROW):
        advice = "export the column as a text file"
        return UnknownFormatError(f"{name} is {kind}, where text is needed; {advice}")
    advice = "unpack it, or save it" if "archive" in kind else "save its content"
    return UnknownFormatError(f"{name} is {kind}, which cannot be read here; {advice} as text, CSV or JSON Lines")
