import json
import os

# What the user's environment says about the Hub. It is kept in a variable, so that pytest's workers inherit it.
os.environ.setdefault("MYT5_TESTS_HUB_SETTINGS", json.dumps({k: v for k, v in os.environ.items() if k[:3] == "HF_"}))
# Set before anything imports these libraries: only `real_model` may reach a real server, and nothing the user's caches.
os.environ |= {"HF_HUB_OFFLINE": "1", "HF_HUB_DISABLE_TELEMETRY": "1", "HF_HUB_DISABLE_PROGRESS_BARS": "1"}
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gc
import gzip
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import pytest
from filelock import FileLock
from hypothesis import HealthCheck, settings
from samples import LEARNED, SENTENCES, sample_maps, write_json_lines
from stand_in_hub import TOKEN, StandInHub, point_client_at

from myt5_hf.cli.main import main
from myt5_hf.data.parallel import read_parallel

HOME = tempfile.mkdtemp(prefix="myt5-tests-")
os.environ |= {"HF_HOME": HOME, "XDG_CACHE_HOME": HOME}
os.environ.pop("HF_TOKEN", None)
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # Trainer often collects garbage, and would each time walk all of torch and transformers


def pytest_unconfigure():
    shutil.rmtree(HOME, ignore_errors=True)


@pytest.fixture(scope="session")
def reference():
    if not (folder := os.environ.get("MYT5_REFERENCE_DATA")):
        pytest.skip("needs the reference data: set MYT5_REFERENCE_DATA")
    return Path(folder)


@pytest.fixture(scope="session")
def released_file(reference, tmp_path_factory):
    path = tmp_path_factory.mktemp("released") / "byte_maps.json"
    path.write_bytes(gzip.decompress((reference / "published/byte_maps.json.gz").read_bytes()))
    return str(path)


@pytest.fixture(scope="session")
def devtest(reference):
    return read_parallel(reference / "flores200_dataset.tar.gz")


@pytest.fixture(scope="session")
def maps_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("maps") / "byte_maps.json"
    sample_maps().write(path)
    return str(path)


@pytest.fixture
def tok(maps_file):
    from myt5_hf import MyT5Tokenizer

    return MyT5Tokenizer(maps_file)


@pytest.fixture(scope="session")
def checkpoint(maps_file, tmp_path_factory):
    pytest.importorskip("torch")
    folder = tmp_path_factory.mktemp("models") / "tiny"
    assert main(["init", str(folder), "--size", "tiny", "--byte-maps", maps_file]) == 0
    return folder


@pytest.fixture(scope="session")
def learned(checkpoint, tmp_path_factory):
    """A model that `myt5 finetune` has taught the three `LEARNED` pairs."""
    folder = tmp_path_factory.mktemp("learned")
    data = write_json_lines(folder / "train.jsonl", [{"input": text, "target": LEARNED[text]} for text in LEARNED])
    arguments = ["--task", "pairs", "--recipe", "tiny", "--max-steps", "60", "--set", "batch_size=3", "--data", data]
    assert main(list(map(str, ["finetune", *arguments, "--model", checkpoint, "--output", folder / "model"]))) == 0
    shutil.rmtree(folder / "model/checkpoints")
    return folder / "model"


@pytest.fixture(scope="session")
def exported(learned):
    assert main(["export", str(learned), str(learned.with_name("exported"))]) == 0
    return learned.with_name("exported")


@pytest.fixture(scope="session")
def shared_folder(tmp_path_factory):
    """A folder that all of pytest's workers see."""
    folder = tmp_path_factory.getbasetemp()
    return folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder


@pytest.fixture(scope="session")
def online_cli(shared_folder):
    """Runs `myt5` in a process that may reach the real Hub, and gives what it printed."""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("HF_")}
    environment |= json.loads(os.environ["MYT5_TESTS_HUB_SETTINGS"]) | {"HF_HOME": str(shared_folder / "hub-cache")}

    def run(*arguments):
        command = [sys.executable, "-m", "myt5_hf", *arguments]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        if "cannot be reached" in done.stderr or "offline mode is on" in done.stderr:
            pytest.skip("needs the network, to download a model from the Hub")
        assert done.returncode == 0, done.stderr
        return done.stdout

    return run


@pytest.fixture(scope="session")
def real_model(shared_folder, online_cli):
    """A function that gives the folder of a trained model, such as `google-t5/t5-small`, pulled from the real Hub."""

    def pull(name):
        folder = shared_folder / "real-models" / name
        with FileLock(shared_folder / "real-models.lock"):
            if not (folder / "config.json").exists():
                online_cli("pull", name, "--output", folder)
        return folder

    return pull


@pytest.fixture(scope="session")
def parallel_folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("parallel")
    for language, lines in SENTENCES.items():
        (folder / f"{language}.txt").write_text("\n".join(lines) + "\n", encoding="utf-8")
    return folder


@pytest.fixture(scope="session")
def corpus(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corpus")
    for language, lines in SENTENCES.items():
        text = "".join(f"{lines[index % len(lines)]} {index}\n" for index in range(200))
        (folder / f"{language}.txt").write_text(text, encoding="utf-8")
    return folder


@pytest.fixture
def cli(capsys):
    """Runs `myt5` in this process. With `fails`, it must end in one line of error that holds this text."""

    def run(*arguments, fails=None):
        capsys.readouterr()
        code = main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        if fails is None:
            assert code == 0, err
        else:
            assert code == 1
            assert err.splitlines()[-1].startswith("myt5: error: ")
            assert fails in err.splitlines()[-1]
        return SimpleNamespace(out=out, err=err)

    return run


@pytest.fixture
def hub(monkeypatch, tmp_path):
    server = StandInHub()
    point_client_at(server.url, monkeypatch, tmp_path / "cache")
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    monkeypatch.chdir(tmp_path)
    yield server
    server.shutdown()
    server.server_close()
