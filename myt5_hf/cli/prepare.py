"""Encode a corpus once, for pretraining without a network."""

from argparse import ArgumentParser, Namespace

from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.options import add_list_settings
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.jobs.training import Prepare


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_flags(parser, Prepare, Printing)
    add_list_settings(parser, "pretraining")


def run(args: Namespace) -> None:
    """Prepares this machine's part, and says what comes next."""
    from myt5_hf.api.training import prepare

    result = prepare(**given(args, Prepare))
    if result.finished:
        note = f"Pass --data {args.output} to `myt5 pretrain`."
    else:
        note = (
            f"This part is done; {result.lanes_done} of {result.lanes} lanes (groups of files) are now encoded. "
            f"The last part to finish completes {args.output}. If each machine has its own folder, copy them into one "
            "and run this command once more."
        )
    rows = [{"language": language, **row} for language, row in result.languages.items()]
    deliver(args, result, rows, note)
