"""Chooses `core`: the compiled extension, or the Python reference if that was not built.

Both have the same functions and give the same results. Type checkers read the reference.
"""

import warnings
from typing import TYPE_CHECKING

__all__ = ["COMPILED", "core"]

if TYPE_CHECKING:
    from myt5_hf.codec import reference as core
else:
    try:
        from myt5_hf.codec import _core as core
    except ImportError as error:
        from myt5_hf.codec import reference as core

        warnings.warn(
            f"myt5-hf's compiled core is missing ({error}), so the far slower Python one is used. "
            "Install a C compiler and the Python headers, then reinstall the package.",
            RuntimeWarning,
            stacklevel=2,
        )

COMPILED = core.__name__.endswith("_core")
