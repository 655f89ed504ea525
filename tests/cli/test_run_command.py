"""`myt5 run` beside plain `python`."""

import json
import os
import signal
import subprocess
import sys

import pytest
from samples import two_processes

MYT5 = [sys.executable, "-m", "myt5_hf"]
REPORT = """
import json, multiprocessing, sys

def imported(_=None):
    return "myt5_hf" in sys.modules

if __name__ == "__main__":
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        everywhere = imported() and pool.apply(imported)
    print(json.dumps([everywhere, sys.argv, sys.path, __file__, sys.stdin.read(), getattr(sys, "own", None)]))
    sys.exit(7)
"""
LOAD = """
import sys
from transformers import AutoModelForSeq2SeqLM, AutoTokenizer
tokenizer, model = AutoTokenizer.from_pretrained(sys.argv[1]), AutoModelForSeq2SeqLM.from_pretrained(sys.argv[1])
sys.stdout.write(f"{type(model).__module__} {tokenizer.divide_offsets} {tokenizer.add_prefix_space}\\n")
"""


@pytest.mark.parametrize("program", [["folder/report.py"], ["-m", "folder.report"]])
def test_a_program_sees_what_python_would_show_it(tmp_path, program):
    for name, text in (("folder/report.py", REPORT), ("own/sitecustomize.py", "import sys; sys.own = 1")):
        (tmp_path / name).parent.mkdir()
        (tmp_path / name).write_text(text)
    options = {"cwd": tmp_path, "input": b"piped", "capture_output": True, "env": os.environ | {"PYTHONPATH": "own"}}
    arguments = [*program, "--", "-m", "--help", "--divide-offsets", "a b", ""]
    ours, plain = (subprocess.run([*start, *arguments], **options) for start in ([*MYT5, "run"], [sys.executable]))
    assert (ours.returncode, ours.stderr) == (plain.returncode, plain.stderr) == (7, b"")
    assert json.loads(ours.stdout) == [True, *json.loads(plain.stdout)[1:]]
    assert json.loads(plain.stdout)[::5] == [False, 1]


def test_signals_reach_the_program(tmp_path):
    (tmp_path / "wait.py").write_text("import time; print('ready', flush=True); time.sleep(200)")
    with subprocess.Popen([*MYT5, "run", tmp_path / "wait.py"], stdout=subprocess.PIPE) as process:
        assert process.stdout.readline() == b"ready\n"
        process.terminate()
        assert process.wait(60) == -signal.SIGTERM


@pytest.mark.slow
def test_under_torchrun_each_rank_gets_our_classes_and_settings(checkpoint, tmp_path):
    (tmp_path / "load.py").write_text(LOAD)
    printed = two_processes("-m", "myt5_hf", "run", "--divide-offsets", tmp_path / "load.py", checkpoint)
    assert printed.splitlines() == ["myt5_hf.model.untied_t5 True None"] * 2


@pytest.mark.slow
def test_a_launcher_can_be_the_program(checkpoint, tmp_path):
    (tmp_path / "load.py").write_text(LOAD)
    command = [*MYT5, "run", "--add-prefix-space", "accelerate", "launch", "--cpu", tmp_path / "load.py", checkpoint]
    assert subprocess.check_output(command, text=True) == "myt5_hf.model.untied_t5 False True\n"


def test_a_missing_program_is_named(cli):
    cli("run", "absent.py", fails="no script or command absent.py")
