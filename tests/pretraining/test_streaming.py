import gzip
import json
import os
import signal
import threading
import time
from dataclasses import replace

import mc4
import pytest
from pretraining_processes import log_of, two_ranks
from samples import SENTENCES, free_port, largest_difference, settings_flags
from stand_in_hub import Repo

from myt5_hf.codec.codec import utf8_codec
from myt5_hf.hub import client as retry_policy
from myt5_hf.hub import dataset_files as hub_files
from myt5_hf.optimising.optimisers import ScaledAdamW
from myt5_hf.pretraining import run, steps
from myt5_hf.pretraining.corpora import find_corpora
from myt5_hf.pretraining.recipe import load_pretraining_recipe
from myt5_hf.pretraining.remote_readers import DatasetCorpus
from myt5_hf.pretraining.streamed import Batches, LanguageStream

pytestmark = pytest.mark.slow

DATASET = {"data__dataset": '{path: some/corpus, data_files: "{language}/*.json.gz", languages: [aa, bb]}'}
FLAGS = settings_flags(**DATASET, data__shuffle_documents=3, data__validation_documents=1, model__dropout=0.1)


def packed(texts):
    return gzip.compress("".join(json.dumps({"text": text}) + "\n" for text in texts).encode())


def recipe_of(*more):
    return load_pretraining_recipe("debug", [*FLAGS[1::2], *more])


def first_batches(recipe, count=8):
    batches = Batches(recipe, utf8_codec())
    return [batches.next(step)["input_ids"].tolist() for step in range(count)]


@pytest.fixture
def served(hub, monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "own-cache"))
    monkeypatch.setattr(retry_policy, "FIRST_WAIT_SECONDS", 0.01)
    lines = SENTENCES["eng_Latn"]
    files = {
        f"{language}/{part}.json.gz": packed(f"{language} {part} {n} {lines[n % 3]}" for n in range(12))
        for language in ("aa", "bb")
        for part in range(4)
    }
    hub.repos["some/corpus"] = Repo()
    hub.repos["some/corpus"].commit(files)
    return hub


@pytest.fixture
def train(cli):
    return lambda output, *more, **checks: cli(
        "pretrain", "--recipe", "debug", "--byt5", *FLAGS, "--output", output, *more, **checks
    )


@pytest.mark.filterwarnings("ignore:the Hub answered")
@pytest.mark.parametrize(("name", "count"), [("small", 101), ("small-authors", 108)])
def test_all_of_mc4_is_listed_in_one_call(hub, name, count):
    hub.repos["allenai/c4"] = Repo()
    hub.repos["allenai/c4"].commit(mc4.repository(lambda language: packed([language * 50] * 400)))
    hub.faults += [("GET /api", 429), ("GET /api", 502), ("GET /api", "cut")]
    batches = Batches(load_pretraining_recipe(name), utf8_codec())
    assert batches.next(1)["input_ids"].shape == (256, 1024)
    assert sum("/api/" in line for line in hub.requests) == 4
    assert not [line for line in hub.requests if "validation" in line]
    files = {language: len(stream.corpus.files) for language, stream in batches.streams.items()}
    assert (
        len(files) == count
        and files.items() <= mc4.FILE_COUNTS.items()
        and len(hub.repos["allenai/c4"].files) >= 59_042
    )
    if "authors" in name:
        assert batches.sizes == {language: 400 * count for language, count in mc4.FILE_COUNTS.items()}


@pytest.mark.parametrize("limit", [{"lists_sizes": False}, {"most_siblings": 3}])
def test_a_listing_that_lacks_sizes_or_files_is_made_from_the_tree_once(served, limit, monkeypatch, tmp_path):
    expected = find_corpora(recipe_of().data)[1]
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "empty"))
    served.requests.clear()
    vars(served).update(limit)
    assert find_corpora(recipe_of().data)[1] == find_corpora(recipe_of().data)[1] == expected
    assert sum("/tree/" in line for line in served.requests) == 1


@pytest.mark.filterwarnings("ignore:the ")
@pytest.mark.parametrize("ranges", [True, False])
def test_faults_change_no_batch(served, monkeypatch, ranges):
    expected = first_batches(recipe_of())
    monkeypatch.setattr(hub_files, "_FIRST_RANGE_BYTES", 64)
    served.serves_ranges = ranges
    served.faults += [("aa/0", fault) for fault in [502] * 7 + ["cut", 429, "cut"]] + [("bb/1", "cut"), ("bb/1", 503)]
    assert first_batches(recipe_of()) == expected
    assert not served.faults


def test_positions_from_the_datasets_library_still_hold(served):
    data = recipe_of().data
    old = LanguageStream("aa", DatasetCorpus(data, "aa"), utf8_codec(), data, 0)
    new = LanguageStream("aa", find_corpora(data)[0]["aa"], utf8_codec(), data, 0)
    for _ in range(12):
        new.restore(json.loads(json.dumps(old.state())))
        assert new.take(333).tolist() == old.take(333).tolist()
    assert old.epoch == new.epoch > 0


@pytest.mark.filterwarnings("ignore:the ")
def test_a_stream_through_the_datasets_library_is_reopened_at_its_position(served, monkeypatch):
    import datasets

    monkeypatch.setattr(datasets.config, "STREAMING_READ_MAX_RETRIES", 1)
    monkeypatch.setattr(datasets.config, "STREAMING_READ_RETRY_INTERVAL", 0)
    monkeypatch.setattr(time, "sleep", lambda seconds: None)  # the Hub's client has waits of its own
    data = recipe_of().data
    expected = list(find_corpora(data)[0]["aa"].reader(None, None))
    reader = DatasetCorpus(data, "aa").reader(None, None)
    found = [next(documents := iter(reader)), *(next(documents) for _ in range(14))]
    reader.position()
    served.faults += [("GET .*aa/2", "cut")] * 8
    assert [*found, *documents] == expected
    assert not served.faults


def test_a_long_outage_saves_a_checkpoint_and_the_run_keeps_to_its_commit(served, train, tmp_path):
    train("whole", "--set", "steps=30")
    served.faults += [("aa/2", 502)] * 100
    arguments = "--set", "steps=30", *settings_flags(run__outage_minutes=0.002, run__save_every_steps=100)
    failed = train("broken", *arguments, fails="the Hub answered 502 for some/corpus/aa/2.json.gz, and did not recover")
    assert 0 < (step := log_of(tmp_path / "broken")[-1]["step"]) < 30 and f"step-{step:07d}" in failed.err
    served.faults.clear()
    served.repos["some/corpus"].commit({"aa/2.json.gz": packed(["changed since"] * 9)})
    train("broken", *arguments, "--resume")
    assert largest_difference(tmp_path / "whole", tmp_path / "broken") == 0


def test_sigterm_ends_a_wait_for_the_hub(served, tmp_path):
    served.faults += [("aa/2", 429)] * 100

    def terminate_once_waiting():
        while len(served.faults) == 100:
            threading.Event().wait(0.01)
        os.kill(os.getpid(), signal.SIGTERM)

    threading.Thread(target=terminate_once_waiting, daemon=True).start()
    with pytest.warns(UserWarning, match="answered 429 .* again in 1 s"):
        result = run.pretrain(replace(recipe_of(), encoding="utf8", steps=30), tmp_path / "run")
    assert result["interrupted"] and (tmp_path / f"run/checkpoints/step-{result['steps']:07d}").is_dir()


def test_what_cannot_pass_is_not_waited_for(served, train, monkeypatch):
    train("run", "--languages", "cc", fails="has no file like cc/*.json.gz")
    train("run", "--set", "data.dataset.path=no/such", fails="404")
    served.faults.append(("aa/0", 403))
    train("run", fails="refused access")
    monkeypatch.setattr(hub_files.constants, "ENDPOINT", f"http://127.0.0.1:{free_port()}")
    train("run", fails="the Hub cannot be reached")


@pytest.mark.parametrize("place", ["forward", "validation", "update"])
def test_any_error_saves_the_last_whole_step(served, train, tmp_path, monkeypatch, place):
    owner, name, calls, kept = {
        "forward": (steps, "summed_losses", 3, [3]),
        "validation": (run, "validate", 0, [5]),
        "update": (ScaledAdamW, "direction", 100, []),  # some weights have moved, and others have not
    }[place]
    real, counted = getattr(owner, name), iter(range(10**6))

    def failing(*arguments):
        if next(counted) == calls:
            raise FloatingPointError
        return real(*arguments)

    train("whole")
    monkeypatch.setattr(owner, name, failing)
    with pytest.raises(FloatingPointError):
        train("broken")
    assert [int(path.name[5:]) for path in (tmp_path / "broken/checkpoints").iterdir()] == kept
    train("broken", "--resume")
    assert largest_difference(tmp_path / "whole", tmp_path / "broken") == 0


def test_one_of_two_processes_reads_and_a_fault_in_either_is_saved(served, train, tmp_path):
    flags = settings_flags(steps=30, model__dropout=0, run__outage_minutes=0, run__save_every_steps=100)
    flags += settings_flags(optimiser__kind="adafactor", optimiser__learning_rate=0.001)
    train("one", *flags)
    served.requests.clear()
    arguments = ["pretrain", "--recipe", "debug", "--byt5", *FLAGS, *flags, "--output", "two", "--resume"]
    online = {"HF_ENDPOINT": served.url, "HF_HUB_OFFLINE": "0"}
    served.faults.append(("aa/1", 502))
    assert two_ranks(arguments, **online) == [1, 1]
    assert sum("/api/" in line for line in served.requests) <= 2
    (first,) = (tmp_path / "two/checkpoints").iterdir()
    assert (first / "random_states_1.pkl").exists()

    script = tmp_path / "failing.py"
    script.write_text(FAILING_RANK)
    assert two_ranks(arguments, script, **online) == [1, 1]
    assert sorted(path.name for path in (tmp_path / "two/checkpoints").iterdir()) == [first.name, "step-0000024"]
    train("two", *flags, "--resume")
    assert largest_difference(tmp_path / "one", tmp_path / "two") < 1e-4


FAILING_RANK = """
import os, sys
from myt5_hf.cli.main import main
from myt5_hf.pretraining import run
real = run.train_step
run.train_step = lambda *a, **k: 1 / 0 if (a[3], os.environ["RANK"]) == (25, "1") else real(*a, **k)
sys.exit(main(["pretrain", *sys.argv[1:]]))
"""


def test_prepare_resumes_after_an_outage_and_training_needs_no_hub(served, train, cli, monkeypatch, tmp_path):
    monkeypatch.setenv("HF_HUB_OFFLINE", "0")
    prepare = "prepare", "--recipe", "debug", "--byt5", *FLAGS, "--all", "--set", "run.outage_minutes=0", "--output"
    cli(*prepare, "whole", "--workers", 2)
    served.faults.append(("bb/2", 502))
    cli(*prepare, "broken", "--workers", 1, fails="the same command goes on from here")
    served.repos["some/corpus"].commit({"bb/2.json.gz": packed(["changed since"])})
    served.requests.clear()
    cli(*prepare, "broken")
    assert not [line for line in served.requests if "aa/1" in line]
    assert (tmp_path / "whole/manifest.json").read_text() == (tmp_path / "broken/manifest.json").read_text()
    served.requests.clear()
    train("run", "--data", "broken")
    assert not served.requests
