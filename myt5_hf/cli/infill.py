"""Fill the <extra_id_N> gaps in a text."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import Annotated

from myt5_hf.cli.flags import add_flags, settings_from
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.diagnostics import visible
from myt5_hf.jobs.shared import Generating
from myt5_hf.settings import Flag


@dataclass(frozen=True, kw_only=True)
class _Infill(Generating):
    model: Annotated[str, Flag("model", metavar="MODEL")]
    """A pretrained checkpoint: a folder or Hub name."""
    text: Annotated[str, Flag("text", metavar="TEXT")]
    """The text to complete, with gaps such as `<extra_id_0>`. All fills together have at most 189 tokens by default."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    for_texts = ("stop_strings", "banned_words", "chunk", "prefix", "num_return_sequences", "word_scores")
    restrictions = ("only_change", "protect", "choices", "from_input")
    add_flags(parser, _Infill, Printing, without=(*for_texts, *restrictions))


def run(args: Namespace) -> None:
    """Prints the text with its gaps filled."""
    from myt5_hf.api.generating import infill_with

    filled = infill_with(args.model, args.text, settings_from(args, _Infill))
    deliver(args, filled._asdict(), visible(filled.text))
