"""Convert a checkpoint to run without torch: in CTranslate2, or in ONNX Runtime and a web page."""

from argparse import ArgumentParser, Namespace
from typing import TYPE_CHECKING

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.jobs.sharing import Export

if TYPE_CHECKING:
    from myt5_hf.api.results import ExportResult


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, Export, Printing)


def run(args: Namespace) -> None:
    """Exports the model, and says how far its outputs change."""
    from myt5_hf.api.sharing import export

    result = export(**given(args, Export))
    deliver(args, result, f"Wrote {args.output} ({result.dtype}).", _note_on_changes(result), _note_on_page(result))


def _note_on_changes(result: "ExportResult") -> str:
    if check := result.check:
        return f"{check.changed:,} of {check.inputs:,} outputs differ from fp32's; chrF against them {check.chrf:.1f}."
    if result.dtype != "fp32":
        return f"{result.dtype} changes some outputs; pass --check FILE to count them on your inputs."
    return ""


def _note_on_page(result: "ExportResult") -> str:
    return "To try its page, run `python -m http.server` in that folder." if result.format == "onnx" else ""
