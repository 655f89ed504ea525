"""How often the real client, with our loop around it, asks a Hub that keeps failing."""

import re
import time

import pytest
from stand_in_hub import Repo

from myt5_hf.hub.client import MOST_TRIES, OutageError, RetryPolicy
from myt5_hf.hub.dataset_files import HubListing

FILES = {"README.md": b"# A", "config.json": b"{}", "tokenizer_config.json": b"{}", "model.safetensors": b"0" * 200_000}


@pytest.fixture
def waits(hub, monkeypatch):
    hub.repos["some/model"] = Repo()
    hub.repos["some/model"].commit(FILES)
    seconds = []
    monkeypatch.setattr(time, "sleep", seconds.append)
    return seconds


def count(hub, route):
    return sum(bool(re.search(route, line)) for line in hub.requests)


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("route", ["HEAD .*config.json", "GET .*/tree/", "HEAD .*safetensors", "GET .*safetensors"])
def test_pull_tries_a_failing_request_six_times(cli, hub, waits, route, status):
    hub.faults += [(route, status)] * 100
    cli("pull", "some/model", fails=f"answered {status}")
    assert count(hub, route) == MOST_TRIES == 6


@pytest.mark.parametrize(
    "route", ["repos/create", "auth-check", "/tree/", "preupload", "objects/batch", "PUT /lfs", "commit/main"]
)
def test_push_tries_a_failing_request_six_times(cli, hub, waits, tmp_path, route):
    for name, data in FILES.items():
        (tmp_path / name).write_bytes(data)
    hub.faults += [(route, 503)] * 100
    cli("push", tmp_path, "new", fails="answered 503")
    assert count(hub, route) == MOST_TRIES


@pytest.mark.filterwarnings("ignore:the Hub answered")
def test_only_our_loop_retries_the_listing_of_a_dataset(hub, waits, tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    hub.lists_sizes = False
    hub.faults += [("/tree/", 503)] * 100
    with pytest.raises(OutageError, match="answered 503"):
        HubListing("some/model", None, RetryPolicy(tries=3))
    assert count(hub, "/tree/") == 3
    assert sum(waits) == pytest.approx(0.5 + 1)


def test_a_rate_limit_is_waited_for_as_long_as_the_hub_asks(cli, hub, waits):
    hub.faults.append(("/tree/", 429))
    cli("pull", "some/model")
    assert sum(waits) == pytest.approx(1)
