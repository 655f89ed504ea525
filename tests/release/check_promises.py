"""Builds the released commit beside the working tree, and holds the new code to it.

What the old code stores, the new code must open and finish. With --old-tests, the old tests run on the new code too.
"""

import argparse
import importlib
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
RELEASED = "06edacc"
# It knows neither spelling nor Unicode forms, so it must refuse a checkpoint that has one.
BEFORE_SPELLING = "899b127"
TEXT = "".join(f"The {animal} number {n} is walking to the Café.\n" for n in range(60) for animal in ("cat", "horse"))
# Tests of the release whose expected result was wrong, each with the reason.
CORRECTED: dict[str, str] = {}
# One process for many commands, as importing torch takes longer than most of them.
DRIVER = """
import json, sys
import myt5_hf
from myt5_hf.cli.main import main
assert myt5_hf.__file__.startswith(sys.argv[1]), myt5_hf.__file__
for command in json.loads(sys.argv[2]):
    assert main(command.removeprefix("! ").split()) == command.startswith("! "), command
"""
PRETRAIN = "pretrain --recipe debug --data corpus --byte-maps maps.json --output"
FINETUNE = (
    "finetune --task translation --model start --recipe tiny --max-steps 4 --set batch_size=4 "
    "--set run.validate_every_steps=2 --set validation_examples=2"
)
BUILD = "inventory build --recipe inventory.yaml --cache cache --workers 1 -o"


def run(tree, folder, *commands):
    """Runs `myt5` commands with the code in `tree`. One that starts with `! ` must be refused."""
    environment = os.environ | {"PYTHONPATH": str(tree), "HF_HUB_OFFLINE": "1", "XDG_CACHE_HOME": str(folder)}
    command = [sys.executable, "-c", DRIVER, str(tree), json.dumps(commands)]
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stderr


def build_release(folder, commit=RELEASED):
    subprocess.run(["git", "archive", "-o", folder / "release.tar", commit], cwd=ROOT, check=True)
    with tarfile.open(folder / "release.tar") as archive:
        archive.extractall(folder / "release", filter="data")
    command = [sys.executable, "setup.py", "-q", "build_ext", "--inplace"]
    subprocess.run(command, cwd=folder / "release", check=True, capture_output=True)
    return folder / "release"


def write_inputs(folder):
    """Named so that the release misreads their languages, which its runs must go on doing."""
    pairs = "".join(json.dumps({"input": line, "target": line[4:9]}) + "\n" for line in TEXT.splitlines()[:8])
    recipe = {"name": "old", "languages": ["news"], "sources": [{"kind": "text", "path": "corpus/news.eng.txt"}]}
    files = {"corpus/news.eng.txt": TEXT, "corpus/news.deu.txt": TEXT.upper(), "pairs.jsonl": pairs}
    files |= {"parallel/en.txt": TEXT, "parallel/de.txt": TEXT.upper(), "inventory.yaml": json.dumps(recipe)}
    files |= {f"task/{split}/en2{code}.jsonl": pairs for split in ("train", "validation") for code in ("de", "fr")}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def largest_difference(one, other):
    from safetensors.numpy import load_file

    first, second = (load_file(folder / "model.safetensors") for folder in (one, other))
    return max(float(abs(first[name] - second[name]).max()) for name in first | second)


def check_stored_work(release, folder):
    write_inputs(folder)
    runs = {"file": "--data pairs.jsonl", "folder": "--data task"}
    run(
        release,
        folder,
        f"{BUILD} maps.json",
        "encode corpus/news.eng.txt --byte-maps maps.json -o ids.txt",
        "init start --size tiny --byte-maps maps.json",
        "parity --flores parallel --byte-maps maps.json -o results/parity.json",
        "bpeb --model start --flores parallel --limit 2 -o results/bpeb.json",
        f"{PRETRAIN} whole",
        f"{PRETRAIN} half --max-steps 5",
        *(f"{FINETUNE} {data} --output whole-{name}" for name, data in runs.items()),
        "evaluate --task translation --model whole-file --data pairs.jsonl --predictions old -o results/task.json",
    )
    for name in runs:
        last = shutil.ignore_patterns("checkpoint-4")
        shutil.copytree(folder / f"whole-{name}/checkpoints", folder / f"half-{name}/checkpoints", ignore=last)
    shutil.copy(folder / "pairs.jsonl", folder / "heldout.jsonl")
    cached = {file: file.stat().st_mtime_ns for file in (folder / "cache").iterdir()}
    said = run(
        ROOT,
        folder,
        f"{BUILD} again.json",
        "decode ids.txt --byte-maps maps.json -o text.txt",
        "report results -o report",
        f"{PRETRAIN} half --resume",
        *(f"{FINETUNE} {data} --output half-{name} --resume" for name, data in runs.items()),
        f"{FINETUNE} --data task --output whole-folder --resume",
        "evaluate --task translation --model whole-file --data heldout.jsonl --predictions new",
        "push whole someone/model --dry-run",
    )
    assert cached == {file: file.stat().st_mtime_ns for file in (folder / "cache").iterdir()}
    assert (folder / "again.json").read_bytes() == (folder / "maps.json").read_bytes()
    assert (folder / "text.txt").read_text(encoding="utf-8") == TEXT
    assert "kept your" not in said and "for 10 steps" in (folder / "half/README.md").read_text()
    for suffix in ("", *(f"-{name}" for name in runs)):
        assert largest_difference(folder / f"whole{suffix}", folder / f"half{suffix}") < 1e-5, suffix
    old, new = (next((folder / name).rglob("*.jsonl")).read_bytes() for name in ("old", "new"))
    assert old == new
    print("what the release stored opens, and its runs finish with the same weights")


def check_refusals(release, folder):
    """What the old code would misread, it refuses; and what it prepared has no spelled share."""
    write_inputs(folder)
    prepare = "prepare --recipe debug --data corpus --workers 1 --output prepared"
    run(release, folder, "init start --size tiny", prepare, f"{FINETUNE} --data task --output coded")
    (folder / "prepared/manifest.json").unlink()
    share = "--set data.spelled_share=0.1"
    run(
        ROOT,
        folder,
        f"{FINETUNE} --data task --output coded --resume",
        f"! {FINETUNE} --data task --output coded --resume --spelled",
        f"! {prepare} {share}",
        prepare,
        "pretrain --recipe debug --data prepared --dry-run",
        f"! pretrain --recipe debug --data prepared --dry-run {share}",
        f"{FINETUNE} --data task --output spelled --spelled",
        f"{FINETUNE} --data task --output adapter --spelled --lora",
        f"{FINETUNE} --data task --output nfd --normalise nfd",
        "export spelled export",
    )
    refused = [f"! generate {name} cat --target-language de" for name in ("spelled", "adapter", "export", "nfd")]
    refused.append("! encode corpus/news.eng.txt --byte-maps spelled")
    said = run(release, folder, *refused, f"! {FINETUNE} --data task --output spelled --resume")
    # The unused codes of a real inventory pass its limit for unknown entries before it reads the version.
    assert said.count("take more than 1 MiB") + said.count("upgrade myt5-hf") == len(refused), said
    assert "cannot resume" in said, said
    print("the release refuses spelled and normalising checkpoints, and its prepared corpus has no spelled share")


def check_import_paths(release):
    import ast

    for file in sorted((release / "myt5_hf").rglob("*.py")):
        if "metrics" not in file.parts and file.stem != "__main__":
            name = ".".join(file.relative_to(release).with_suffix("").parts).removesuffix(".__init__")
            defined = (getattr(node, "name", "_") for node in ast.parse(file.read_text(encoding="utf-8")).body)
            lost = [one for one in defined if one[0] != "_" and not hasattr(importlib.import_module(name), one)]
            assert not lost, f"{name} has lost {lost}"
    print("every function and class of the release is still at its import path")


def run_old_tests(release):
    """Their folder gets the new package, scripts and data, which they find beside themselves."""
    for name in ("myt5_hf", "training", "tokenizer_files", "model_cards"):
        shutil.rmtree(release / name)
        (release / name).symlink_to(ROOT / name)
    left_out = [word for test in CORRECTED for word in ("--deselect", test)]
    subprocess.run([sys.executable, "-m", "pytest", "-q", "-n", "2", *left_out], cwd=release, check=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--old-tests", action="store_true")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        built = build_release(Path(temporary))
        (work := Path(temporary, "work")).mkdir()
        check_import_paths(built)
        check_stored_work(built, work)
        (later := Path(temporary, "later")).mkdir()
        check_refusals(build_release(later, BEFORE_SPELLING), later)
        if args.old_tests:
            run_old_tests(built)
