"""Opens a file or standard input as bytes, decompressing what is compressed."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import IO, Any

from myt5_hf.errors import MyT5Error

PathLike = str | os.PathLike[str]
STDIO = "-"
COMPRESSED_SUFFIXES = (".gz", ".xz", ".bz2", ".zst", ".zstd")
# Text shrinks 3 to 10 times. Anything may expand to the allowance; past it, the ratio is capped.
EXPANSION_ALLOWANCE_BYTES = 256 << 20
MAX_EXPANSION_RATIO = 200
_BUFFER_BYTES = 1 << 16
_SIZE_SAMPLE_BYTES = 1 << 20
_LFS_POINTER = b"version https://git-lfs.github.com/spec/"


class Spooled(os.PathLike[str]):
    """A copy of a pipe, which can be read more than once. Messages still name the pipe."""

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
    is_pipe = path == STDIO or (os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path))
    return Spooled(path) if is_pipe else path


def display_name(path: PathLike) -> str:
    return "standard input" if path == STDIO else str(path) if isinstance(path, Spooled) else os.fspath(path)


class _Counted(io.RawIOBase):
    def __init__(self, source: Any) -> None:
        self.source = source
        self.count = 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        # read1 returns what a pipe has now, so that output keeps up with input.
        data = self.source.read1(len(buffer))
        buffer[: len(data)] = data
        self.count += len(data)
        return len(data)


class _Decompressed(_Counted):
    def __init__(self, source: Any, compressed: _Counted, name: str) -> None:
        super().__init__(source)
        self.compressed = compressed
        self.label = name

    def readinto(self, buffer: Any) -> int:
        try:
            size = super().readinto(buffer)
        except MyT5Error:  # of the source, such as the Hub
            raise
        except Exception as error:  # each decompressor has errors of its own
            raise MyT5Error(f"{self.label}: the compressed data is damaged or cut off ({error})") from None
        if self.count > EXPANSION_ALLOWANCE_BYTES + MAX_EXPANSION_RATIO * self.compressed.count:
            raise MyT5Error(
                f"{self.label}: expands to more than {MAX_EXPANSION_RATIO} times its size; "
                "if that is intended, decompress it first"
            )
        return size


@contextmanager
def open_binary(path: PathLike) -> Iterator[io.BufferedReader]:
    """gzip, xz, bzip2 and zstd are recognised by content, whatever the name. `-` is standard input."""
    name = display_name(path)
    with ExitStack() as stack:
        try:
            file: IO[bytes] = sys.stdin.buffer if path == STDIO else stack.enter_context(open(path, "rb"))
        except OSError as error:
            raise MyT5Error(f"cannot read {name}: {error.strerror}") from None
        yield stack.enter_context(unpacked(file, name))


@contextmanager
def unpacked(file: IO[bytes], name: str) -> Iterator[io.BufferedReader]:
    counted = _Counted(file)
    stream: Any = io.BufferedReader(counted, _BUFFER_BYTES)
    head = stream.peek(64)
    if head.startswith(_LFS_POINTER):
        raise MyT5Error(f"{name} is a Git LFS pointer, not the file itself: run `git lfs pull`")
    if opener := _decompressor(head):
        with opener(stream) as source:
            yield io.BufferedReader(_Decompressed(source, counted, name), _BUFFER_BYTES)
    else:
        yield stream


def _decompressor(head: bytes) -> Any:
    if head.startswith(b"\x1f\x8b"):
        return gzip.open
    if head.startswith(b"\xfd7zXZ\0"):
        return lzma.open
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return bz2.open
    return _open_zstd if head.startswith((b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18")) else None


def _open_zstd(stream: IO[bytes]) -> Any:
    if sys.version_info >= (3, 14):
        from compression import zstd
    else:
        from backports import zstd
    # Large corpora are often packed with `--long=31`.
    return zstd.open(stream, options={zstd.DecompressionParameter.window_log_max: 31})


def is_compressed(path: PathLike) -> bool:
    with open_binary(path) as stream:
        return isinstance(stream.raw, _Decompressed)


def read_bytes(path: PathLike, limit_bytes: int) -> bytearray:
    """A whole file, refused as soon as it passes the limit."""
    data = bytearray()
    with open_binary(path) as stream:
        while chunk := stream.read(1 << 18):
            data += chunk
            if len(data) > limit_bytes:
                raise MyT5Error(f"{display_name(path)} is larger than the limit of {limit_bytes >> 20} MiB")
    return data


def plain_name(path: PathLike) -> str:
    """The file's name without a compression suffix."""
    stem, suffix = os.path.splitext(name := os.path.basename(path))
    return stem if suffix.lower() in COMPRESSED_SUFFIXES else name


def format_suffix(path: PathLike) -> str:
    return os.path.splitext(plain_name(path))[1].lower()


def uncompressed_size(path: PathLike) -> int:
    """Exact for a plain or small file; for a large compressed one, scaled up from its first megabyte."""
    size = os.path.getsize(path)
    with open_binary(path) as stream:
        raw = stream.raw
        if not isinstance(raw, _Decompressed):
            return size
        while raw.compressed.count < _SIZE_SAMPLE_BYTES and stream.read(_BUFFER_BYTES):
            pass
        return raw.count * size // raw.compressed.count


def sample_line_count(stream: io.BufferedReader) -> tuple[int, int]:
    """How many lines that are not blank stand in about the first stored megabyte, and the bytes that they took."""
    raw: Any = stream.raw
    stored, lines = getattr(raw, "compressed", raw), 0
    for line in stream:
        lines += not line.isspace()
        if stored.count > _SIZE_SAMPLE_BYTES:  # its last buffer has only just been fetched
            return lines, stored.count - _BUFFER_BYTES
    return lines, stored.count


PARQUET, ARROW, ZIP = "Parquet", "Arrow", "a zip archive or a spreadsheet"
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
    rb".{257}ustar(?:\0|  \0)": "a tar archive",
}
_ANY = re.compile(b"|".join(b"(%b)" % pattern for pattern in _SIGNATURES), re.DOTALL)


class UnknownFormatError(MyT5Error):
    """A file is of a format that cannot be read where it was given."""


def binary_format(head: bytes) -> str | None:
    found = _ANY.match(head)
    return list(_SIGNATURES.values())[found.lastindex - 1] if found and found.lastindex else None


def refusal(name: str, kind: str) -> UnknownFormatError:
    if kind in (PARQUET, ARROW):
        return UnknownFormatError(f"{name} is {kind}, where text is needed; export the column as a text file")
    advice = "unpack it, or save it" if "archive" in kind else "save its content"
    return UnknownFormatError(f"{name} is {kind}, which cannot be read here; {advice} as text, CSV or JSON Lines")
