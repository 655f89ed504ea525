"""Runs training scripts in processes of their own, which tests can kill or join into a group.

Importing torch and transformers takes far longer than a test's training. So a server imports them
once, and each process is a fork of it. Our own package is imported anew by each process.
"""

import json
import multiprocessing
import os
import runpy
import sys
import time
from pathlib import Path

import pytest
from samples import ROOT, free_port
from stand_in_hub import point_client_at

PRETRAIN = ROOT / "training/pretrain.py"
TIMEOUT_SECONDS = 400

_FORK_SERVER = multiprocessing.get_context("forkserver")
_FORK_SERVER.set_forkserver_preload(["accelerate", "torch._dynamo", "transformers.models.t5.modeling_t5"])


def _run_script(script, arguments, environment):
    os.environ.clear()
    os.environ.update(environment)
    if "HF_ENDPOINT" in environment:  # the Hub's client read its settings when the server imported it
        point_client_at(environment["HF_ENDPOINT"], pytest.MonkeyPatch(), Path(environment["HF_HOME"]))
    sys.argv = [str(script), *map(str, arguments)]
    runpy.run_path(str(script), run_name="__main__")


def start(arguments, script=PRETRAIN, **environment):
    """Starts a script with the arguments of a `myt5` command, without the command's name."""
    process = _FORK_SERVER.Process(
        target=_run_script, args=(script, arguments[1:], os.environ | environment), daemon=True
    )
    process.start()
    return process


def exit_status(process):
    process.join(TIMEOUT_SECONDS)
    return process.exitcode


def rank_environments():
    """The variables that a launcher would give each of two processes."""
    group = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": "lo"}
    group |= {"WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2"}
    return [group | {"RANK": rank, "LOCAL_RANK": rank} for rank in "01"]


def two_ranks(arguments, script=PRETRAIN, **environment):
    """Runs two processes as a group, and returns their exit statuses."""
    ranks = [start(arguments, script, **environment | own) for own in rank_environments()]
    return [exit_status(rank) for rank in ranks]


def signal_once_there(process, folder, pattern, number):
    """Sends a signal as soon as a file like `pattern` exists, and returns the exit status."""
    deadline = time.monotonic() + TIMEOUT_SECONDS
    while not any(folder.glob(pattern)):
        assert process.is_alive() and time.monotonic() < deadline
        time.sleep(0.002)
    os.kill(process.pid, number)
    return exit_status(process)


def log_of(folder):
    return [json.loads(line) for line in (folder / "log.jsonl").read_text().splitlines()]
