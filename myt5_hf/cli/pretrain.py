"""Pretrain MyT5, or its ByT5 baseline."""

import signal
from argparse import ArgumentParser, Namespace
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

from myt5_hf.cli.flags import add_flags, given, settings_from
from myt5_hf.cli.options import add_list_settings
from myt5_hf.cli.printing import Printing, deliver
from myt5_hf.files.records import Record
from myt5_hf.jobs.training import Adapt, Pretrain
from myt5_hf.process import is_main_process
from myt5_hf.settings import Flag

if TYPE_CHECKING:
    from myt5_hf.api.results import PretrainingResult

_STOPPED_STATUS = 128 + signal.SIGTERM  # as a shell reports a process that SIGTERM ended


@dataclass(frozen=True, kw_only=True)
class _Outputs(Printing):
    output: Annotated[str | None, Flag(metavar="DIR")] = None
    """The folder for the model and its checkpoints. Only a dry run needs none."""
    dry_run: bool = False
    """Print the data, compute and memory that the run would need, without training."""


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_job(parser, Pretrain)


def add_job(parser: ArgumentParser, kind: type[Pretrain | Adapt]) -> None:
    """Adds the flags of this command or of `myt5 adapt`, which shares `run`."""
    add_flags(parser, _Outputs, kind)
    add_list_settings(parser, "pretraining")
    parser.set_defaults(kind=kind, usage_error=parser.error)


def run(args: Namespace) -> int:
    """Trains, or with `--dry-run` prints the costs. Returns the exit status."""
    if not args.output and not args.dry_run:
        args.usage_error("the following arguments are required: --output")
    from myt5_hf.api import training

    if args.dry_run:
        _print_costs(args, training.pretraining_costs(settings_from(args, args.kind, output="")))
        return 0
    try:
        results = (training.adapt if args.kind is Adapt else training.pretrain)(**given(args, args.kind))
    except training.RunStopped:
        return _STOPPED_STATUS
    if is_main_process():
        _print_results(args, results)
    return 0


def _print_results(args: Namespace, results: "PretrainingResult") -> None:
    rows = [{"language": language} | row for language, row in results.validation.languages.items()]
    note = f"Saved step {results.steps} to {args.output}."
    if results.bad_records:
        note += f" Bad records skipped: {results.bad_records}."
    deliver(args, results, rows, note)


def _print_costs(args: Namespace, costs: Record) -> None:
    rows = [
        {
            "language": language,
            "share_pct": 100 * row["share"],
            "tokens": row["tokens"],
            "epochs": row["epochs"],
        }
        for language, row in costs["languages"].items()
    ]
    lines = [
        f"{costs['parameters']:,} parameters, {costs['steps']:,} steps, "
        f"{costs['tokens']:,} tokens, {costs['flops']:.2g} FLOP",
        f"Memory per process, without FSDP: {_listed_sizes(costs['memory_bytes'])}",
        f"Disk: {_listed_sizes(costs['disk_bytes'])}",
        f"`myt5 prepare` would write {_readable_size(costs['prepared_bytes'])} of ids.",
        "That size, the epochs and the memory for activations are estimates.",
    ]
    deliver(args, costs, rows, "\n".join(lines))


def _listed_sizes(sizes: dict[str, float]) -> str:
    return ", ".join(f"{name} {_readable_size(size)}" for name, size in sizes.items())


def _readable_size(size_bytes: float) -> str:
    if size_bytes >= 1e9:
        return f"{size_bytes / 1e9:,.1f} GB"
    return f"{size_bytes / 1e6:,.1f} MB"
