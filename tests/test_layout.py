"""What holds for the package as a whole."""

import os
import re
import subprocess
import sys

import pytest
from samples import ROOT, python

SOURCES = sorted((ROOT / "myt5_hf").rglob("*.py"))
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in SOURCES
    if path.stem != "__main__"
]
# A new interpreter for each module would import torch each time. A fork of one that has imported neither us nor
# the parts of transformers that set off our hooks is as good, and far quicker.
IMPORT_EACH_FIRST = """
import gc, importlib, os, sys, traceback
import accelerate, datasets, huggingface_hub.hf_api, jinja2, numpy, pydantic, scipy.optimize, sklearn.metrics
import torch, torch._dynamo, torch.distributed.checkpoint, torch.distributed.tensor
import transformers.configuration_utils, transformers.tokenization_utils_tokenizers
assert not [name for name in sys.modules if name.startswith(("myt5_hf", "transformers.pipelines"))]
assert not [name for name in sys.modules if name.endswith(("tokenization_auto", "modeling_auto", "configuration_t5"))]
gc.freeze()
for name in sys.argv[1:]:
    if os.fork() == 0:
        try:
            importlib.import_module(name)
        except BaseException:
            print(name, traceback.format_exc(), flush=True)
        os._exit(0)
    assert os.wait()[1] == 0, name
"""


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs os.fork")
def test_every_module_can_be_imported_first():
    assert python(IMPORT_EACH_FIRST, *MODULES) == ""


def test_the_wheel_has_every_package():
    listed = set(re.findall(r'^    "(myt5_hf[\w.]*)",$', (ROOT / "pyproject.toml").read_text(), re.MULTILINE))
    packages = {".".join(path.parent.relative_to(ROOT).parts) for path in SOURCES if path.stem == "__init__"}
    assert packages - listed == set()


def test_help_imports_nothing_slow():
    command = [sys.executable, "-X", "importtime", "-m", "myt5_hf", "--help"]
    report = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    imported = {line.rpartition("|")[2].strip() for line in report.splitlines()}
    assert "myt5_hf.diagnostics" in imported
    assert not imported & {"torch", "transformers", "numpy", "pydantic", "huggingface_hub", "tqdm", "wrapt"}


def test_only_the_commands_print_and_only_diagnostics_makes_progress_bars():
    def modules_with(pattern):
        found = (path for path in SOURCES if re.search(pattern, path.read_text("utf-8"), re.MULTILINE))
        return {path.relative_to(ROOT / "myt5_hf").as_posix() for path in found}

    assert {name for name in modules_with(r"^\s*print\(") if not name.startswith("cli/")} == {"diagnostics.py"}
    assert modules_with(r"file=sys\.stderr") == {"diagnostics.py", "cli/main.py"}
    assert modules_with(r"\btqdm\(") == {"diagnostics.py"}
