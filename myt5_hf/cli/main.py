"""The entry point. Each command imports what it needs only when it runs, so that `myt5 --help` is instant."""

import argparse
import io
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from myt5_hf.cli.run import split_arguments
from myt5_hf.diagnostics import visible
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


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def build_parser() -> argparse.ArgumentParser:
    modules = {name: import_module(f"myt5_hf.cli.{name}") for name in COMMANDS}
    groups = [f"{job}:" + "".join(f"\n  {name:11}{modules[name].__doc__}" for name in JOBS[job]) for job in JOBS]
    description = "\n\n".join(["MYTE and MyT5 for Hugging Face.", *groups])
    parser = _Parser(prog="myt5", description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--version", action="version", version=f"myt5-hf {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", help="one of those above; each has its --help")
    for name, module in modules.items():
        command = commands.add_parser(name, description=module.__doc__)
        command.set_defaults(run=module.run)
        module.add_arguments(command)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    words = sys.argv[1:] if argv is None else list(argv)
    if words[:1] == ["run"]:
        words, passed_on = split_arguments(words)
        args = build_parser().parse_args(words)
        args.arguments = passed_on
    else:
        args = build_parser().parse_args(words)
        os.environ.setdefault("TRANSFORMERS_NO_ADVISORY_WARNINGS", "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            return args.run(args) or 0
    except BrokenPipeError:  # the reader, such as `head`, has what it wanted
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (MyT5Error, OSError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        return 130


def _say(kind: str, message: object) -> None:
    print(f"myt5: {kind}: {visible(' '.join(str(message).split()))}", file=sys.stderr)
