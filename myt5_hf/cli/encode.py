"""Encode text into token ids, one line of ids per line of text."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

from myt5_hf.cli.flags import add_flags, settings_from
from myt5_hf.cli.printing import with_progress
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_file
from myt5_hf.files.streams import STDIO
from myt5_hf.files.table import EncodingChoice
from myt5_hf.files.text import LineBlock, line_blocks
from myt5_hf.jobs.shared import InventoryChoice, Replacing
from myt5_hf.settings import Flag


@dataclass(frozen=True, kw_only=True)
class LineFiles(EncodingChoice, InventoryChoice, Replacing):
    """What `encode` and `decode` share."""

    files: Annotated[Sequence[str], Flag("files", metavar="FILE", nargs="*")] = ()
    """The files to read. By default it is standard input."""
    output: Annotated[str, Flag("-o", "--output", metavar="FILE")] = STDIO
    """The file to write. By default it is standard output."""
    format: Literal["ids", "hex"] = "ids"
    """The format of the encoded text: token ids, or MYTE bytes in hex."""

    def convert(self, convert: Callable[[LineBlock], Iterable[bytes | bytearray]]) -> None:
        """Reads the files in blocks of lines, and writes what `convert` makes of each block."""
        with write_file(self.output, self.force) as output:
            for file in self.files or [STDIO]:
                blocks = line_blocks(file, self.encoding)
                for block in with_progress(blocks, lambda block: block.text.count("\n")):
                    output.writelines(convert(block))
                    if file == STDIO and self.output == STDIO:
                        output.flush()  # a person or a program may be waiting for each line


@dataclass(frozen=True, kw_only=True)
class _Encode(LineFiles):
    eos: bool = False
    """End each line with the eos id, as the tokenizer does."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Encode)


def run(args: Namespace) -> None:
    """Encodes the files."""
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.codec.lines import encode_block

    settings = settings_from(args, _Encode)
    if settings.eos and settings.format == "hex":
        raise MyT5Error("--eos needs --format ids, because the eos token is not a byte")
    codec = load_codec(settings.byte_maps)
    settings.convert(lambda block: [encode_block(codec, block, settings.format, settings.eos)])
