"""Turn result files into an HTML page and PNG figures."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from myt5_hf.cli import options
from myt5_hf.errors import require


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's arguments."""
    add = parser.add_argument
    add(
        "results", nargs="+", type=Path, metavar="RESULT", help="the results to include: JSON files, or folders of them"
    )
    meaning = "the folder for report.html and its figures"
    add("-o", "--output", required=True, type=Path, metavar="DIR", help=meaning)
    options.add_force(parser)


def run(args: Namespace) -> None:
    """Writes the report, and prints the path of its page."""
    require("matplotlib", "scipy")
    from myt5_hf.reporting.page import write_report

    print(write_report(args.results, args.output, args.force))
