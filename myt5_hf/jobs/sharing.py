"""The settings of `pull`, `push` and `export`."""

from collections.abc import Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Annotated, Literal

from myt5_hf.data.options import ModelInputs
from myt5_hf.files.streams import PathLike
from myt5_hf.jobs.shared import FromHub, HubToken, Replacing
from myt5_hf.settings import Flag


@dataclass(frozen=True)
class Pull(FromHub, Replacing):
    """The settings of `pull`."""

    name: Annotated[str, Flag("name", metavar="NAME")]
    """The model to get: `myt5-mini`, `myt5-small`, `myt5-base`, `myt5-large` or any Hub repository."""
    output: Annotated[PathLike | None, Flag("-o", "--output", metavar="DIR")] = None
    """The folder to write. By default it has the model's name."""
    _: KW_ONLY
    tokenizer_only: bool = False
    """Download the tokenizer without the weights."""


@dataclass(frozen=True)
class Push(HubToken):
    """The settings of `push`."""

    folder: Annotated[PathLike, Flag("folder", metavar="DIR")]
    """The folder to upload: a checkpoint, an adapter or an export. An ONNX export becomes a static Space."""
    repo: Annotated[str, Flag("repo", metavar="REPO")]
    """The Hub repository, such as `you/my-model`."""
    _: KW_ONLY
    private: bool = False
    """Create the repository as private."""
    dry_run: bool = False
    """List the files without uploading them."""


@dataclass(frozen=True)
class Export(ModelInputs, FromHub, Replacing):
    """The settings of `export`."""

    model: Annotated[PathLike, Flag("model", metavar="MODEL")]
    """The checkpoint or adapter to export: a folder or Hub name."""
    output: Annotated[PathLike, Flag("output", metavar="DIR")]
    """The folder to write."""
    _: KW_ONLY
    format: Literal["ctranslate2", "onnx"] = "ctranslate2"
    """The format to export to. `onnx` also writes a JavaScript tokenizer, and a web page that runs the model."""
    dtype: Literal["fp32", "bf16", "int8"] = "fp32"
    """The data type of the weights. `int8` is faster, but changes some outputs. ONNX has no `bf16`."""
    runtime: Annotated[PathLike | None, Flag(metavar="DIR")] = None
    """For `onnx`: an installed `onnxruntime-web` to copy into the export, so that its page needs no other host."""
    check: Annotated[PathLike | Iterable[str] | None, Flag(metavar="FILE")] = None
    """Generate for the inputs in this file, and count the outputs that differ from those of fp32.

    It may also be the texts themselves.
    """
