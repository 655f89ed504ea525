"""Builds each released commit beside the working tree, and holds the new code to it.

What the old code stores, the new code must open and finish. With --old-tests, the old tests run on the new code
instead, which takes too long for CI.
"""

import argparse
import json
import os
import shutil
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import check_names
from check_names import ROOT
from left_out_tests import LEFT_OUT

RELEASES = check_names.RELEASES
FIRST_RELEASE, SECOND_RELEASE, THIRD_RELEASE = RELEASES
TEXT = "".join(f"The {animal} number {n} is walking to the Café.\n" for n in range(60) for animal in ("cat", "horse"))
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
PREPARE = "prepare --recipe debug --data corpus --byte-maps maps.json --workers 1 --output"
GENERATE = "generate whole-folder --input parallel/en.txt --target-language de --max-new-tokens 4 -o"
# Ends the old code as a kill would: once it has noted five outputs, and once it has committed new files to a folder.
INTERRUPTED = """
import os, sys
from myt5_hf.cli.main import main
from myt5_hf.decoding.journal import Journal
from myt5_hf.inputs import folders
note, noted = Journal.note, []
Journal.note = lambda *args: os._exit(9) if len(noted) == 5 else noted.append(note(*args))
folders.finish_replacing = lambda folder: os._exit(9) if (folder / ".replacing").exists() else None
main(sys.argv[1].split())
"""


# Prints each flag of each command, with what it takes.
FLAGS = """
import argparse, json
from myt5_hf.cli import main
def flags(parser):
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for command in action.choices.values():
                yield from flags(command)
        for name in action.option_strings:
            yield f"{parser.prog} {name}", [action.nargs, action.required, list(map(str, action.choices or ()))]
print(json.dumps(dict(flags(main.build_parser()))))
"""
# These were offered, and then refused.
WITHDRAWN_FLAGS = {f"myt5 infill {flag}" for flag in ("--stop", "--ban", "--chunk")}


def run_python(tree, folder, *arguments):
    environment = os.environ | {"PYTHONPATH": str(tree), "HF_HUB_OFFLINE": "1", "XDG_CACHE_HOME": str(folder)}
    environment["OMP_NUM_THREADS"] = "1"  # the releases are checked side by side
    command = [sys.executable, "-c", *arguments]
    return subprocess.run(command, cwd=folder, env=environment, capture_output=True, text=True)


def run(tree, folder, *commands):
    """Runs `myt5` commands with the code in `tree`. One that starts with `! ` must be refused."""
    done = run_python(tree, folder, DRIVER, str(tree), json.dumps(commands))
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stderr


def build_release(folder, commit=FIRST_RELEASE):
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
    files |= {f"shards/train_{number}.jsonl": pairs.replace("cat", f"cat {number}") for number in range(2)}
    files |= {f"glued/{split}set.jsonl": pairs.replace("cat", split) for split in ("train", "dev")}
    for name, text in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text, encoding="utf-8")


def largest_difference(one, other):
    from safetensors.numpy import load_file

    first, second = (load_file(next(folder.glob("*model.safetensors"))) for folder in (one, other))  # or an adapter's
    return max(float(abs(first[name] - second[name]).max()) for name in first | second)


def check_stored_work(release, folder, runs):
    """The formats of the first release. `runs` are the options of fine-tuning runs, by name."""
    write_inputs(folder)
    runs = {"file": "--data pairs.jsonl", "folder": "--data task", **runs}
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


def check_later_formats(release, folder):
    """The formats that the second release added, in the folder that `check_stored_work` has filled."""
    prepared_run = "pretrain --recipe debug --data prepared --byte-maps maps.json --output"
    outputs = "--input parallel/de.txt --target-language de --max-new-tokens 4 --json -o"
    run(
        release,
        folder,
        f"{PREPARE} prepared",
        f"{prepared_run} whole-prepared",
        f"{prepared_run} half-prepared --max-steps 5",
        "export whole-folder served",
        f"{GENERATE} whole.txt",
        *(f"generate {model} {outputs} old-{model}.jsonl" for model in ("served", "whole-lora")),
    )
    (folder / "prepared/manifest.json").rename(folder / "manifest.json")
    shutil.copytree(folder / "start", folder / "replaced")
    for command in (f"{GENERATE} half.txt", "init replaced --size tiny --byte-maps myte-wide-v1 --force"):
        assert run_python(release, folder, INTERRUPTED, command).returncode == 9, command
    said = run(
        ROOT,
        folder,
        f"! {PREPARE} prepared --set data.spelled_share=0.1",
        f"{PREPARE} prepared",
        f"{prepared_run} half-prepared --resume",
        f"{GENERATE} half.txt --resume",
        *(f"generate {model} {outputs} new-{model}.jsonl" for model in ("served", "whole-lora")),
        "inventory show replaced --json",
        "generate replaced cat --max-new-tokens 2",
    )
    assert largest_difference(folder / "whole-prepared", folder / "half-prepared") < 1e-5
    assert "5 outputs" in said, said
    assert read_json(folder / "manifest.json")["languages"] == read_json(folder / "prepared/manifest.json")["languages"]
    assert read_json(folder / "replaced/config.json")["myt5_hf"]["inventory"]["fingerprint"] == "0a07040cf5e0ce94"
    for model in ("served", "whole-lora"):
        old, new = (predictions(folder / f"{age}-{model}.jsonl") for age in ("old", "new"))
        # The old code could invent the end of an output that it cut.
        assert len(new) == 120 and any(new), model
        assert all(map(str.startswith, old, new)), (model, old[:3], new[:3])
    assert (folder / "whole.txt").read_bytes().count(b"\n") == (folder / "half.txt").read_bytes().count(b"\n") == 120
    first_outputs = [(folder / name).read_bytes().split(b"\n")[:5] for name in ("whole.txt", "half.txt")]
    assert first_outputs[0] == first_outputs[1]


def check_second_versions(release, folder):
    """Version 2 of the prepared corpus and of pretraining's state, and a model with a spelled inventory."""
    settings = "--set data.spelled_share=0.5 --normalise nfd"
    prepared_run = f"pretrain --recipe debug --data prepared --byte-maps maps.json {settings} --output"
    outputs = "generate whole-spelled --input parallel/de.txt --target-language de --max-new-tokens 4 --json -o"
    halves = (f"{prepared_run} whole-prepared", f"{prepared_run} half-prepared --max-steps 5")
    run(release, folder, f"{PREPARE} prepared {settings}", *halves, f"{outputs} old.jsonl")
    for stored in ("prepared/manifest.json", "half-prepared/run.json", "half-chosen/checkpoints/run.json"):
        assert read_json(folder / stored)["format_version"] == 2, stored
    resumed = f"{prepared_run} half-prepared --resume"
    run(ROOT, folder, f"{PREPARE} prepared {settings}", resumed, f"{outputs} new.jsonl")
    assert largest_difference(folder / "whole-prepared", folder / "half-prepared") < 1e-5
    assert predictions(folder / "old.jsonl") == predictions(folder / "new.jsonl")


def predictions(path):
    return [json.loads(line)["prediction"] for line in path.read_bytes().splitlines()]


def read_json(path):
    return json.loads(path.read_text(encoding="utf-8"))


def check_refusals(release, folder):
    """What the second release would misread, it refuses."""
    run(
        ROOT,
        folder,
        f"! {FINETUNE} --data task --output whole-folder --resume --spelled",
        f"{FINETUNE} --data task --output spelled --spelled",
        f"{FINETUNE} --data task --output adapter --spelled --lora",
        f"{FINETUNE} --data task --output nfd --normalise nfd",
        f"{FINETUNE} --data task --output prefixed --language-prefix",
        "export spelled export",
    )
    names = ("spelled", "adapter", "export", "nfd", "prefixed")
    refused = [f"! generate {name} cat --target-language de" for name in names]
    refused.append("! encode corpus/news.eng.txt --byte-maps spelled")
    said = run(release, folder, *refused, f"! {FINETUNE} --data task --output spelled --resume")
    assert said.count("upgrade myt5-hf") == len(refused), said
    assert "cannot resume" in said, said


def check_flags(release, folder):
    old, new = (json.loads(run_python(tree, folder, FLAGS).stdout) for tree in (release, ROOT))
    for flag in old.keys() - WITHDRAWN_FLAGS:
        assert flag in new, f"{flag} is gone"
        (nargs, required, choices), (nargs_now, required_now, choices_now) = old[flag], new[flag]
        assert nargs == nargs_now and required >= required_now and set(choices) <= set(choices_now or choices), flag


def check_origin(release, folder):
    """What the third release noted of a pulled folder still names the base of a model that is trained from it."""
    shutil.copytree(folder / "start", folder / "pulled")
    note = "from myt5_hf.hub.origins import *; record_origin(Path('pulled'), ['model.safetensors'], 'someone/start')"
    assert run_python(release, folder, note).returncode == 0
    run(ROOT, folder, "finetune --model pulled --data pairs.jsonl --recipe tiny --max-steps 1 --output from-pulled")
    assert read_json(folder / "from-pulled/config.json")["myt5_hf"]["base_model"] == "someone/start"


def check_release(commit, folder):
    work = folder / "work"
    work.mkdir(parents=True)
    release = build_release(folder, commit)
    check_flags(release, work)
    if commit == FIRST_RELEASE:
        check_stored_work(release, work, {})
    elif commit == THIRD_RELEASE:
        runs = {
            "spelled": "--data task --spelled --normalise nfd --set dropout=0.1",
            "chosen": "--data task --metric cer --patience 3 --set label_smoothing=0.1 --lora",
            "glued": "--data glued --task pairs",
        }
        check_stored_work(release, work, runs)
        check_second_versions(release, work)
        check_origin(release, work)
    else:
        held_out = "--data shards --task pairs --validation-share 0.25"
        check_stored_work(release, work, {"lora": "--data task --lora", "held-out": held_out})
        check_later_formats(release, work)
        check_refusals(release, work)
    print(f"what {commit} stored opens, and its runs finish with the same weights")


def run_old_tests(commit, folder, pytest_arguments):
    """Runs a release's tests in its own tree, with the new package, scripts and data in place of the old."""
    folder.mkdir()
    release = build_release(folder, commit)
    for name in ("myt5_hf", "training", "tokenizer_files", "model_cards"):
        shutil.rmtree(release / name)
        (release / name).symlink_to(ROOT / name)
    left_out = [word for test in LEFT_OUT.get(commit, ()) for word in ("--deselect", f"tests/{test}")]
    command = [sys.executable, "-m", "pytest", "-q", *left_out, *(pytest_arguments or ["-n", "2"])]
    return subprocess.run(command, cwd=release).returncode


def main():
    parser = argparse.ArgumentParser(description=__doc__, epilog="Other arguments go to pytest.")
    parser.add_argument("--old-tests", action="store_true")
    parser.add_argument("--release", choices=RELEASES, help="only this one")
    args, pytest_arguments = parser.parse_known_args()
    commits = [args.release] if args.release else RELEASES
    with tempfile.TemporaryDirectory() as temporary:
        if args.old_tests:
            sys.exit(max([run_old_tests(commit, Path(temporary, commit), pytest_arguments) for commit in commits]))
        with ThreadPoolExecutor() as pool:
            checks = [pool.submit(check_release, commit, Path(temporary, commit)) for commit in commits]
            check_names.main()
            for check in checks:
                check.result()


if __name__ == "__main__":
    main()
