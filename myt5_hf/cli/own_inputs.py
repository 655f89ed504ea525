"""Keeps every command from writing over a file that it reads."""

import os
from argparse import Namespace
from collections.abc import Iterator
from contextlib import contextmanager

from myt5_hf.files.outputs import refuse_to_replace_input
from myt5_hf.files.streams import PathLike, on_open

# The arguments that name a file to write, and those that name one to read.
_OUTPUTS = ("output", "result_file", "csv")
_INPUTS = ("input", "files", "data", "flores", "byte_maps", "recipe")


@contextmanager
def sparing_inputs(args: Namespace) -> Iterator[None]:
    """Refuses an output that an argument names as an input, and then one that the command finds by itself."""
    given = vars(args)
    outputs = [given[name] for name in _OUTPUTS if given.get(name) and os.path.isfile(given[name])]
    # A command may read what it has written, to check it. That is another file under the same name.
    old_files = {output: os.stat(output) for output in outputs}

    def check(path: PathLike) -> None:
        for output, old_file in old_files.items():
            if os.path.exists(output) and os.path.samestat(old_file, os.stat(output)):
                refuse_to_replace_input(output, [path])

    for name in _INPUTS:
        paths = given.get(name) or []
        for path in paths if isinstance(paths, list) else [paths]:
            check(path)
    previous = on_open.set(check if outputs else None)
    try:
        yield
    finally:
        on_open.reset(previous)
