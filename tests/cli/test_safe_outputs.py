"""No command loses an input or shares an output, and small inputs take little memory."""

import json
import os
import subprocess
import sys
import tracemalloc

import pytest
from samples import ALL_SENTENCES, write_json_lines

import myt5_hf
from myt5_hf.files import json_tables
from myt5_hf.files.text import read_document

TABLE = "input,target\nHello,Witaj\n"
HOLD_LOCK = """
import sys
from pathlib import Path
from myt5_hf.files import guards
with getattr(guards, sys.argv[1])(Path(sys.argv[2])):
    print("locked", flush=True)
    sys.stdin.read()
"""


@pytest.mark.parametrize("force", [[], ["--force"]])
def test_no_command_writes_over_its_input(cli, learned, parallel_folder, maps_file, tmp_path, monkeypatch, force):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.csv").write_text(TABLE)
    (tmp_path / "link.csv").symlink_to("a.csv")
    for command in (
        ["generate", learned, "--input", "a.csv", "-o", "a.csv"],
        ["generate", learned, "--input", "link.csv", "-o", tmp_path / "a.csv"],
        ["encode", "a.csv", "-o", "link.csv"],
        ["decode", "a.csv", "-o", "a.csv"],
        ["evaluate", "--model", learned, "--data", "a.csv", "-o", "a.csv"],
        ["parity", "--flores", "a.csv", "--csv", "a.csv"],
        ["inventory", "build", "--data", "a.csv", "-o", "a.csv"],
    ):
        assert "--force" not in cli(*command, *force, fails="is an input of this command").err
        assert (tmp_path / "a.csv").read_text() == TABLE
    with pytest.raises(myt5_hf.MyT5Error, match="is an input"):
        myt5_hf.build_inventory("a.csv", output="a.csv", force=True)


def test_nor_over_one_that_it_finds_in_a_folder_or_on_standard_input(cli, learned, tmp_path):
    gold = write_json_lines(tmp_path / "pairs/test/de.jsonl", [{"input": "Hello", "target": "Witaj"}])
    before = gold.read_text()
    evaluate = ["evaluate", "--model", learned, "--data", tmp_path, "--force"]
    cli(*evaluate, "--predictions", tmp_path, fails="is an input")
    cli(*evaluate, "-o", gold, fails="is an input")
    with gold.open() as standard_input:
        command = [sys.executable, "-m", "myt5_hf", "encode", "-o", gold, "--force"]
        done = subprocess.run(command, stdin=standard_input, capture_output=True, text=True)
    assert "is an input" in done.stderr and gold.read_text() == before
    for _ in range(2):
        cli("generate", learned, "Hello", "-o", tmp_path / "out.txt", "--force")


@pytest.mark.slow
@pytest.mark.parametrize("job", ["generate", "finetune", "pretrain", "prepare"])
def test_a_second_run_is_refused_and_a_killed_one_is_not_in_the_way(cli, learned, corpus, tmp_path, job):
    (tmp_path / "a.csv").write_text(TABLE)
    output = tmp_path / "new/out"
    command = {
        "generate": [learned, "Hello", "-o"],
        "finetune": ["--model", learned, "--data", tmp_path / "a.csv", "--max-steps", 1, "--output"],
        "pretrain": ["--recipe", "debug", "--data", corpus, "--max-steps", 1, "--byt5", "--output"],
        "prepare": ["--recipe", "debug", "--data", corpus, "--workers", 1, "--byt5", "--output"],
    }[job]
    guard = "sole_writer_of_file" if job == "generate" else "sole_writer_of_folder"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD_LOCK, guard, output], **pipes) as first:
        assert first.stdout.readline() == b"locked\n"
        cli(job, *command, output, fails="another run is writing")
        first.kill()
    cli(job, *command, output)
    assert [name for _, _, names in os.walk(tmp_path) for name in names if "lock" in name] == []


@pytest.mark.slow
def test_two_real_runs_do_not_share_an_output(cli, learned, tmp_path):
    command = [sys.executable, "-m", "myt5_hf", "generate", learned, "-o", tmp_path / "out.txt"]
    with subprocess.Popen(command, stdin=subprocess.PIPE) as first:
        first.stdin.write(b"Hello\n" * 2 + b"\n" * 200_000)  # more than a pipe holds, so the run has begun to read
        cli("generate", learned, "Hello", "-o", tmp_path / "out.txt", fails="another run is writing")
        first.kill()


def peak_bytes(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_a_short_document_takes_little_memory(tmp_path):
    (tmp_path / "page.txt").write_bytes("Dzień dobry.\r\n".encode())
    assert peak_bytes(lambda: read_document(tmp_path / "page.txt")) < 10e6
    (tmp_path / "book.txt").write_bytes("Dzień dobry.\r\n".encode() * 50_000)
    assert read_document(tmp_path / "book.txt") == "Dzień dobry.\r\n" * 50_000


def test_one_json_value_on_one_line_has_the_limit_too(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(json_tables, "MAX_JSON_BYTES", 200)
    records = [{"input": text * 9, "target": text} for text in ALL_SENTENCES]
    (tmp_path / "one.json").write_text(json.dumps({"version": 1, "data": records}))
    cli("examples", tmp_path / "one.json", fails="is one JSON value of over")
    assert cli("examples", write_json_lines(tmp_path / "long.jsonl", records)).out.count("\n") == len(records)


@pytest.mark.parametrize(
    ("bad_row", "name", "flags"),
    [
        ('"He said" hi,x', "a.csv", []),
        ('"He said hi,x', "a.csv", []),
        ('"He" hi\tx', "a.tsv", ["--quotes", "spreadsheet"]),
    ],
)
def test_a_malformed_row_is_skipped_and_takes_no_other_along(cli, tmp_path, bad_row, name, flags):
    rows = "input,target\nrain,Regen\n{}\nsalt,Salz\nsea,Meer\n".replace(",", "," if name == "a.csv" else "\t")
    (tmp_path / name).write_text(rows.format(bad_row))
    cli("examples", tmp_path / name, *flags, fails="not valid CSV")
    printed = cli("examples", tmp_path / name, *flags, "--skip-bad-records")
    assert [json.loads(line)["input"] for line in printed.out.splitlines()] == ["rain", "salt", "sea"]
    assert "line 3: not valid CSV" in printed.err and "1 bad records" in printed.err
