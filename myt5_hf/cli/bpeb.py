"""Measure bits per English byte on parallel text."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.printing import SavingResult, deliver
from myt5_hf.files.outputs import check_writable
from myt5_hf.jobs.measuring import MeasureBpeb


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, MeasureBpeb, SavingResult)


def run(args: Namespace) -> None:
    """Measures the model, and prints each language's BPEB and their mean."""
    from myt5_hf.api.parallel_measures import bpeb

    check_writable(args.result_file, args.force)
    result = bpeb(**given(args, MeasureBpeb))
    rows = [
        {"language": language, "BPEB": figures.bpeb, "95% interval": figures.interval}
        for language, figures in result.languages.items()
    ]
    lines = [f"Mean {result.mean:.3f} {result.unit}; standard deviation across languages {result.spread:.3f}"]
    if result.spelled:
        lines.append("The text was spelled, because this checkpoint reads spelled text.")
    deliver(args, result, rows, *lines)
