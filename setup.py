"""Builds the compiled parts. They are optional: without a compiler the package falls back to Python and torch."""

import platform
import sys
from glob import glob

from setuptools import Extension, setup


def extension(package: str, name: str, *flags: str) -> Extension:
    """The extension that is built from a package's `native` folder."""
    return Extension(
        f"myt5_hf.{package}.{name}",
        sources=sorted(glob(f"myt5_hf/{package}/native/*.c")),
        depends=sorted(glob(f"myt5_hf/{package}/native/*.h")),
        extra_compile_args=["/O2"] if sys.platform == "win32" else ["-O3", "-fvisibility=hidden", *flags],
        optional=True,
    )


extensions = [extension("codec", "_core")]
if sys.platform == "linux" and platform.machine() == "x86_64":
    # The last two flags let loops with sums and conditions be vectorised. No OpenMP library is linked.
    extensions.append(extension("decoding", "_decoder", "-mavx2", "-mfma", "-fopenmp-simd", "-fno-trapping-math"))

setup(ext_modules=extensions)
