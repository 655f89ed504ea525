"""Run a Python program as it is, with our tokenizer and model registered."""

import os
import shutil
import subprocess
import sys
from argparse import REMAINDER, ArgumentParser, Namespace
from collections.abc import Sequence
from pathlib import Path

from myt5_hf.errors import MyT5Error
from myt5_hf.registration import SWITCHES


def add_arguments(parser: ArgumentParser) -> None:
    parser.allow_abbrev = False
    parser.add_argument("--divide-offsets", action="store_true", help="give each byte of a code its own characters")
    parser.add_argument("--add-prefix-space", action="store_true", help="put a space before each text or word")
    parser.add_argument("-m", dest="module", action="store_true", help="PROGRAM is a module, as for python -m")
    parser.add_argument("program", metavar="PROGRAM", help="a script, or a command such as torchrun")
    parser.add_argument("arguments", nargs=REMAINDER, metavar="ARGS", help="passed on as they are")


def split_arguments(argv: Sequence[str]) -> tuple[list[str], list[str]]:
    """Ours, up to the program's name, and the program's, from which argparse would drop a `--`."""
    ours = next((index for index, word in enumerate(argv) if index and not word.startswith("-")), len(argv)) + 1
    return list(argv[:ours]), list(argv[ours:])


def run(args: Namespace) -> int:
    """Becomes the program, so that signals and the exit status are its own. Its children inherit the environment."""
    paths = [str(Path(__file__).with_name("startup")), os.environ.get("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths)), "MYT5_RUN_PREFIX": sys.prefix}
    environment |= {variable: "1" for setting, variable in SWITCHES.items() if getattr(args, setting)}
    if args.module or os.path.exists(args.program):
        command = [sys.executable, *_interpreter_options(), *["-m"] * args.module, args.program]
    elif found := shutil.which(args.program, path=os.path.dirname(sys.executable)) or shutil.which(args.program):
        command = [found]
    else:
        raise MyT5Error(f"there is no script or command {args.program}; for a module, pass -m")
    if os.name == "nt":  # where exec would hand the console back at once
        return subprocess.call([*command, *args.arguments], env=environment)
    return os.execve(command[0], [*command, *args.arguments], environment)


def _interpreter_options() -> list[str]:
    """Such as the `-u` of torchrun."""
    if sys.flags.ignore_environment or sys.flags.no_site:
        raise MyT5Error("myt5 run works through PYTHONPATH and site, so it cannot run under python -E, -I or -S")
    return [word for word in sys.orig_argv[1 : -len(sys.argv)] if word not in ("-m", "-c")]
