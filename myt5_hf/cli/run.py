"""Run a Python program unchanged, with this package's tokenizer and model registered."""

import os
import shutil
import subprocess
import sys
from argparse import REMAINDER, ArgumentParser, Namespace
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from myt5_hf.cli.flags import add_flags
from myt5_hf.errors import MyT5Error
from myt5_hf.registration import SWITCHES
from myt5_hf.settings import Flag

# It holds a `sitecustomize` that imports this package.
_STARTUP_FOLDER = Path(__file__).with_name("startup")


@dataclass(frozen=True, kw_only=True)
class _Run:
    divide_offsets: bool = False
    """In offset mappings, divide the characters of a code among its bytes."""
    add_prefix_space: bool = False
    """Put a space before each text or word that is tokenized."""
    module: Annotated[bool, Flag("-m")] = False
    """Run PROGRAM as a module, as `python -m` does."""
    program: Annotated[str, Flag("program", metavar="PROGRAM")]
    """The script to run, or a command such as `torchrun`."""
    arguments: Annotated[list[str], Flag("arguments", metavar="ARGS", nargs=REMAINDER)]
    """The program's arguments, which are passed on unchanged."""


def add_arguments(parser: ArgumentParser) -> None:
    """Declares the arguments of `myt5 run`."""
    parser.allow_abbrev = False
    add_flags(parser, _Run)


def split_arguments(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Splits `run ... PROGRAM ...` after the program's name.

    The program's own arguments must not go through argparse, which would drop a `--`.
    """
    for index in range(1, len(argv)):
        if not argv[index].startswith("-"):
            return list(argv[: index + 1]), list(argv[index + 1 :])
    return list(argv), []


def run(args: Namespace) -> int:
    """Replaces this process with the program, so that signals and the exit status are its own."""
    command = [*_command(args), *args.arguments]
    environment = _environment(args)
    if os.name == "nt":  # where exec would hand the console back at once
        return subprocess.call(command, env=environment)
    return os.execve(command[0], command, environment)


def _environment(args: Namespace) -> dict[str, str]:
    """The program's environment, which the processes that it starts inherit."""
    environment = dict(os.environ)
    paths = [str(_STARTUP_FOLDER)]
    if own_paths := os.environ.get("PYTHONPATH"):
        paths.append(own_paths)
    environment["PYTHONPATH"] = os.pathsep.join(paths)
    environment["MYT5_RUN_PREFIX"] = sys.prefix
    for setting, variable in SWITCHES.items():
        if getattr(args, setting):
            environment[variable] = "1"
    return environment


def _command(args: Namespace) -> list[str]:
    """What starts the program. A command of this Python's environment wins over one on the PATH."""
    if args.module:
        return [*_interpreter(), "-m", args.program]
    if os.path.exists(args.program):
        return [*_interpreter(), args.program]
    beside_python = shutil.which(args.program, path=os.path.dirname(sys.executable))
    if found := beside_python or shutil.which(args.program):
        return [found]
    raise MyT5Error(f"there is no script or command {args.program}; for a module, pass -m")


def _interpreter() -> list[str]:
    """This Python with the options that it was started with, such as the `-u` of torchrun."""
    if sys.flags.ignore_environment or sys.flags.no_site:
        raise MyT5Error("myt5 run works through PYTHONPATH and site, so it cannot run under python -E, -I or -S")
    before_script = sys.orig_argv[1 : -len(sys.argv)]
    return [sys.executable, *(word for word in before_script if word not in ("-m", "-c"))]
