"""Installs the package in a new virtual environment outside the checkout, and runs the demo and the README there."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import sysconfig
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
CHECKS = """
import importlib.metadata, importlib.util, sys, sysconfig
import myt5_hf
from myt5_hf.codec.backend import COMPILED
from myt5_hf.scoring.evaluate_modules import load_metric
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.inventory.recipe import load_inventory_recipe
from myt5_hf.pretraining.recipe import load_pretraining_recipe

assert COMPILED and myt5_hf.__file__.startswith(sys.prefix)
if sysconfig.get_platform() == "linux-x86_64":
    assert importlib.util.find_spec("myt5_hf.decoding._decoder")
top = {file.parts[0] for file in importlib.metadata.files("myt5-hf")}
assert {name for name in top if name != ".." and not name.endswith(".dist-info")} == {"myt5_hf"}, top
assert load_pretraining_recipe("large") and load_finetuning_recipe("ner") and load_inventory_recipe("paper")
assert load_metric("ner").compute(predictions=["A: b"], references=["A: b"]) == {"score": 100}
"""


def run(*command, **options):
    subprocess.run(list(map(str, command)), check=True, **options)


def requirement(kind, folder):
    if kind == "git":
        return f"myt5-hf[all] @ git+file://localhost{ROOT}"  # older pips need a host
    # Only what git knows, so that a stray local file cannot hide a missing one.
    for name in subprocess.check_output(
        ["git", "ls-files", "-co", "--exclude-standard"], cwd=ROOT, text=True
    ).splitlines():
        (folder / "source" / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / name, folder / "source" / name)
    run(sys.executable, "-m", "build", "--no-isolation", "-o", folder / "dist", folder / "source", capture_output=True)
    built = next((folder / "dist").glob("*.whl" if kind == "wheel" else "*.tar.gz"))
    print(f"{built.name}: {built.stat().st_size / 1e6:.1f} MB")
    assert built.stat().st_size <= 20e6  # 8 MB of it are the weights of myt5-mini
    return f"{built}[all]"


def check(kind, reuse_dependencies):
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        venv.create(folder / "venv", with_pip=True)
        python, myt5 = folder / "venv/bin/python", folder / "venv/bin/myt5"
        options = ["--no-deps"] if reuse_dependencies else ["--constraint", ROOT / "constraints-dev.txt"]
        run(python, "-m", "pip", "install", "--quiet", *options, requirement(kind, folder))
        if reuse_dependencies:  # a path in a .pth file is not searched for .pth files, so the checkout stays out
            (next(folder.glob("venv/lib/*/site-packages")) / "dependencies.pth").write_text(
                sysconfig.get_path("purelib")
            )
        outside = {"cwd": folder, "env": os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": str(folder / "home")}}
        run(myt5, "demo", **outside)
        run(myt5, "pull", "myt5-mini", "--output", "pulled", **outside)
        run(myt5, "init", "untrained", "--size", "tiny", **outside)
        run(myt5, "export", "untrained", "site", "--format", "onnx", **outside)
        run(myt5, "push", "untrained", "someone/model", "--dry-run", **outside)
        examples = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(encoding="utf-8"), re.DOTALL)
        run(python, "-c", "\n".join([*examples, CHECKS]), **outside)
    print(f"installing from {kind} works")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("kind", choices=("wheel", "sdist", "git"))
    parser.add_argument("--reuse-dependencies", action="store_true", help="take them from the running environment")
    args = parser.parse_args()
    check(args.kind, args.reuse_dependencies)
