"""Chooses the compiled core, or its Python twin where that was not built."""

import warnings
from typing import TYPE_CHECKING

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
__all__ = ["COMPILED", "core"]
