"""Builds the compiled core. It is optional: without a compiler the package falls back to Python."""

import sys
from glob import glob

from setuptools import Extension, setup

setup(
    ext_modules=[
        Extension(
            "myt5_hf.codec._core",
            sources=sorted(glob("myt5_hf/codec/native/*.c")),
            depends=sorted(glob("myt5_hf/codec/native/*.h")),
            extra_compile_args=["/O2"] if sys.platform == "win32" else ["-O3", "-fvisibility=hidden"],
            optional=True,
        )
    ]
)
