"""Imports myt5_hf in every Python process under `myt5 run`.

That command puts this folder on PYTHONPATH, and Python imports any `sitecustomize` as it starts.
This one then steps aside, so that the program sees its usual `sys.path` and its own
`sitecustomize`.
"""

import os
import sys
from importlib import import_module
from importlib.util import find_spec


def _start() -> None:
    folder = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [path for path in sys.path if os.path.abspath(path) != folder]
    try:
        _import_package(folder)
    except Exception as error:  # Python would only print this, and run the program without us
        raise SystemExit(f"myt5: error: cannot import myt5_hf: {error}") from None
    _import_hidden_sitecustomize()


def _import_package(folder: str) -> None:
    """Imports myt5_hf. The Python of another environment, which lacks it, is left alone."""
    if find_spec("myt5_hf"):
        import_module("myt5_hf")
    elif sys.prefix == os.environ.get("MYT5_RUN_PREFIX"):
        # The package is not installed, so `myt5 run` was started from a clone.
        clone = os.path.normpath(os.path.join(folder, "..", "..", ".."))
        sys.path.append(clone)
        import_module("myt5_hf")
        sys.path.pop()


def _import_hidden_sitecustomize() -> None:
    """Imports the `sitecustomize` that this file stood in front of, if there is one."""
    this_module = sys.modules.pop(__name__)
    if find_spec(__name__):
        import_module(__name__)
    else:
        sys.modules[__name__] = this_module


if __name__ == "sitecustomize":
    _start()
