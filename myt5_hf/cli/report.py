"""Turn result files into an HTML page and PNG figures."""

from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from myt5_hf.cli.flags import add_flags
from myt5_hf.errors import require
from myt5_hf.jobs.shared import Replacing
from myt5_hf.settings import Flag


@dataclass(frozen=True, kw_only=True)
class _Report(Replacing):
    results: Annotated[list[Path], Flag("results", metavar="RESULT", nargs="+", type=Path)]
    """The results to include: JSON files, or folders of them."""
    output: Annotated[Path, Flag("-o", "--output", metavar="DIR", type=Path)]
    """The folder for `report.html` and its figures."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, _Report)


def run(args: Namespace) -> None:
    """Writes the report, and prints the path of its page."""
    require("matplotlib", "scipy")
    from myt5_hf.reporting.page import write_report

    print(write_report(args.results, args.output, args.force))
