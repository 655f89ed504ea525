"""The entry point of `myt5`: it parses the arguments, runs one command, and reports an error in one line.

Only the chosen command is imported, and it imports what is slow only when it runs, so that `myt5 --help` is instant.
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
from pathlib import Path
from typing import Any, NoReturn

from myt5_hf.cli.own_inputs import sparing_inputs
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


def build_parser(names: Sequence[str] = COMMANDS) -> argparse.ArgumentParser:
    """Makes the parser, with the flags of the commands in `names`. Each is a module with `add_arguments` and `run`."""
    overview = ["MYTE and MyT5 for Hugging Face."]
    for job, listed in JOBS.items():
        overview.append(f"\n{job}:")
        overview += [f"  {name:11}{_summary(name)}" for name in listed]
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
    for name in COMMANDS:
        command = commands.add_parser(name, description=_summary(name))
        if name in names:
            module = import_module(f"myt5_hf.cli.{name}")
            command.set_defaults(run=module.run)
            module.add_arguments(command)
    return parser


def _summary(command: str) -> str:
    """The docstring of a command's module, which is read without importing that."""
    return Path(__file__).with_name(f"{command}.py").read_text("utf-8").partition("\n")[0].strip('"')


def _parse(words: list[str]) -> argparse.Namespace:
    command = [word for word in words if not word.startswith("-")][:1]
    if words[:1] == ["run"]:
        from myt5_hf.cli.run import split_arguments

        own_words, program_words = split_arguments(words)
        args = build_parser(command).parse_args(own_words)
        args.arguments = program_words
        return args
    os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    return build_parser(command).parse_args(words)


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
                help="Print only results, warnings and errors.",
            )

    def parse_known_args(self, *args: Any, **kwargs: Any) -> Any:
        """Parses as usual, and forgets the flags of any earlier call."""
        self.given = {}
        return super().parse_known_args(*args, **kwargs)

    def error(self, message: str) -> NoReturn:
        """Ends the process with the message, and without the usage text."""
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


class _Store(argparse.Action):
    """Stores a flag's value. The last one wins, with a warning if an earlier one was different."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        namespace: argparse.Namespace,
        value: object,
        option_string: str | None = None,
    ) -> None:
        assert isinstance(parser, _Parser)
        earlier = parser.given.get(self.dest, value)
        if earlier != value:
            mistake = (
                f"{option_string} was given twice, as {earlier} and as {value}, so only the last, {value}, is used"
            )
            _log_warning(mistake)
        parser.given[self.dest] = value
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
