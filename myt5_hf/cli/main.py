"""The entry point of `myt5`: it parses the arguments, runs one command, and reports an error in one line.

Each command imports what it needs only when it runs, so that `myt5 --help` is instant.
"""

import argparse
import io
import logging
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import import_module
from typing import Any, NoReturn

from myt5_hf.cli.own_inputs import sparing_inputs
from myt5_hf.cli.run import split_arguments
from myt5_hf.diagnostics import logger, visible
from myt5_hf.errors import MyT5Error
from myt5_hf.version import __version__

JOBS = {
    "see what MYTE does": ("demo", "inspect", "encode", "decode", "parity"),
    "get and share models": ("pull", "init", "push", "export"),
    "fine-tune and generate": ("examples", "finetune", "generate", "infill", "run"),
    "pretrain, and change inventories": ("prepare", "pretrain", "adapt", "inventory"),
    "measure": ("evaluate", "score", "bpeb", "bench", "report"),
}
COMMANDS = tuple(name for names in JOBS.values() for name in names)

# The placeholders in `--help` of the flags that name a file, a folder, a model, a recipe or a column.
_FILE_AND_COLUMN_METAVARS = frozenset({"FILE", "PATH", "DIR", "INVENTORY", "MODEL", "RECIPE", "COLUMN"})
# A shell reports a program that a signal ended as 128 plus the signal's number.
_STATUS_AFTER_SIGINT = 130
_STATUS_AFTER_SIGPIPE = 141


def main(argv: Sequence[str] | None = None) -> int:
    """Runs the command that `argv` names, by default the process's own, and returns the exit status."""
    args = _parse(sys.argv[1:] if argv is None else list(argv))
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with _diagnostics(quiet="quiet" in args), sparing_inputs(args):
            return args.run(args) or 0
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _STATUS_AFTER_SIGPIPE
    except (MyT5Error, OSError) as error:
        print(_one_line("error", error), file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return _STATUS_AFTER_SIGINT


def build_parser() -> argparse.ArgumentParser:
    """Makes the parser of all commands. Each is a module with a docstring, `add_arguments` and `run`."""
    modules = {name: import_module(f"myt5_hf.cli.{name}") for name in COMMANDS}
    overview = ["MYTE and MyT5 for Hugging Face."]
    for job, names in JOBS.items():
        overview.append(f"\n{job}:")
        overview += [f"  {name:11}{modules[name].__doc__}" for name in names]
    parser = _Parser(
        prog="myt5",
        description="\n".join(overview),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"myt5-hf {__version__}")
    commands = parser.add_subparsers(
        required=True,
        metavar="COMMAND",
        help="one of the commands above; each has its own --help",
    )
    for name, module in modules.items():
        command = commands.add_parser(name, description=module.__doc__)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def _parse(words: list[str]) -> argparse.Namespace:
    if words[:1] == ["run"]:
        own_words, program_words = split_arguments(words)
        args = build_parser().parse_args(own_words)
        args.arguments = program_words
        return args
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    return build_parser().parse_args(words)


class _Parser(argparse.ArgumentParser):
    """The parser of `myt5` and of each command. It has `--quiet`, and reports a mistake in one line."""

    def __init__(self, **options: Any) -> None:
        super().__init__(**options)
        self.given: dict[str, object] = {}
        self.register("action", None, _Store)
        if self.prog != "myt5 run":  # what another program prints is not ours to silence
            self.add_argument(
                "-q",
                "--quiet",
                action="store_true",
                default=argparse.SUPPRESS,  # or a command's default would undo `myt5 --quiet COMMAND`
                help="print only results, warnings and errors",
            )

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Parses as usual, and forgets the flags of any earlier call."""
        self.given = {}
        return super().parse_known_args(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        """Ends the process with the message, and without the usage text."""
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Store(argparse.Action):
    """Stores a flag's value. The last one wins, but a second file or column is refused, as one would be dropped."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: object,
        option_string: str | None = None,
    ) -> None:
        assert isinstance(parser, _Parser)
        first_value = parser.given.setdefault(self.dest, value)
        if first_value != value and self.metavar in _FILE_AND_COLUMN_METAVARS:
            mistake = f"{option_string} was given twice, as {first_value} and as {value}, but it takes only one"
            parser.error(visible(mistake))
        if first_value != value and self.dest == "metric":
            logger.warning("myt5: warning: --metric takes one name, so only the last, %s, is used", visible(str(value)))
        setattr(namespace, self.dest, value)


@contextmanager
def _diagnostics(quiet: bool) -> Iterator[None]:
    """While a command runs, logs each warning as one line, and with `quiet` logs nothing else."""
    level_before = logger.level
    if quiet:
        logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _log_warning
            yield
    finally:
        logger.setLevel(level_before)


def _log_warning(message: Warning | str, *_where: object, **_details: object) -> None:
    logger.warning("%s", _one_line("warning", message))


def _one_line(kind: str, message: object) -> str:
    text = " ".join(str(message).split())
    return f"myt5: {kind}: {visible(text)}"
