"""Decode lines of token ids into text, skipping padding and eos."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import Literal

from myt5_hf.cli.encode import LineFiles
from myt5_hf.cli.flags import add_flags, settings_from


@dataclass(frozen=True, kw_only=True)
class _Decode(LineFiles):
    errors: Literal["strict", "replace", "ignore"] = "strict"
    """What to do with an incomplete or unassigned code: stop, replace it, or skip it."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Decode)


def run(args: Namespace) -> None:
    """Decodes the files."""
    from myt5_hf.codec.codec import load_codec
    from myt5_hf.codec.lines import decode_block

    settings = settings_from(args, _Decode)
    codec = load_codec(settings.byte_maps)
    settings.convert(lambda block: decode_block(codec, block, settings.format, settings.errors))
