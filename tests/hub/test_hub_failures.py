"""Refusals, rate limits and outages, as the real client meets them on the stand-in Hub."""

import json
import time
import warnings

import peft
import pytest
import transformers
from huggingface_hub import constants, hf_hub_download
from samples import write_json_lines
from stand_in_hub import READ_TOKEN, TOKEN, Repo

from myt5_hf import MyT5Error, load_model
from myt5_hf.hub import client
from myt5_hf.hub.locations import optional_file
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.publishing.pushing import prepare_repo

RECORD = {"format_version": 1, "finetuning": {"task": "translation", "prefixes": {"yor": "translate to yor: "}}}
OUR_FILES = {"myt5_hf.json": json.dumps(RECORD).encode()}


def files_of(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir() if file.is_file()}


def publish(hub, name, files):
    hub.repos[name] = Repo()
    hub.repos[name].commit(files)
    return hub.repos[name]


def go_offline(hub, monkeypatch, how):
    if how == "offline mode":
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    else:
        hub.shutdown()
        hub.server_close()


@pytest.fixture(autouse=True)
def waits(monkeypatch):
    seconds = []
    monkeypatch.setattr(time, "sleep", seconds.append)
    return seconds


@pytest.fixture
def base(hub, checkpoint):
    return publish(hub, "some/base", files_of(checkpoint))


@pytest.fixture(scope="module")
def adapter_files(checkpoint, tmp_path_factory):
    """An adapter for `some/base`, as peft saves it."""
    folder = tmp_path_factory.mktemp("adapter")
    model = peft.get_peft_model(load_model(checkpoint), peft.LoraConfig(task_type="SEQ_2_SEQ_LM"))
    model.peft_config["default"].base_model_name_or_path = "some/base"
    model.save_pretrained(folder, save_embedding_layers=False)
    return files_of(folder)


@pytest.mark.parametrize("has_auth_check", [True, False])
@pytest.mark.parametrize(("token", "status"), [(READ_TOKEN, 403), (None, 401), ("hf_expired", 401)])
def test_a_repository_that_can_only_be_read_is_refused(hub, monkeypatch, token, status, has_auth_check):
    repo = publish(hub, "tester/model", {})
    hub.has_auth_check = has_auth_check
    monkeypatch.delenv("HF_TOKEN")
    with pytest.raises(MyT5Error, match=rf"write to tester/model \({status}\)"):
        prepare_repo("tester/model", False, token)
    assert prepare_repo("tester/model", False, TOKEN) == "tester/model"
    assert not repo.files


@pytest.mark.parametrize("command", ["pretrain", "finetune"])
def test_training_does_not_start_with_a_read_only_token(cli, hub, checkpoint, corpus, tmp_path, monkeypatch, command):
    publish(hub, "tester/model", {})
    monkeypatch.setenv("HF_TOKEN", READ_TOKEN)
    pairs = write_json_lines(tmp_path / "train.jsonl", [{"input": "a", "target": "b"}])
    arguments = {
        "pretrain": ["--recipe", "debug", "--data", corpus],
        "finetune": ["--task", "pairs", "--data", pairs, "--model", checkpoint],
    }[command]
    cli(command, *arguments, "--max-steps", 1, "--output", "run", "--push-to-hub", "tester/model", fails="(403)")
    assert not (tmp_path / "run").exists()


@pytest.mark.filterwarnings("ignore:the Hub answered")
@pytest.mark.parametrize("status", [403, 429, 500, 503])
def test_a_failure_on_an_adapters_record_does_not_drop_it(hub, base, adapter_files, status):
    publish(hub, "some/adapter", adapter_files | OUR_FILES)
    hub.faults += [("myt5_hf.json", status)] * 100
    with pytest.raises(MyT5Error, match=str(status)):
        Checkpoint("some/adapter")
    hub.faults.clear()
    assert Checkpoint("some/adapter").record["finetuning"] == RECORD["finetuning"]


@pytest.mark.filterwarnings("ignore:the Hub answered")
@pytest.mark.parametrize(
    ("file", "load"),
    [
        ("byte_maps.json", load_model),
        ("byte_maps.json", transformers.AutoModelForSeq2SeqLM.from_pretrained),
        ("generation_config.json", load_model),
        ("model.safetensors", load_model),
        ("tokenizer_config.json", load_tokenizer),
    ],
)
def test_a_rate_limit_on_any_file_is_reported_as_one(hub, base, file, load):
    config = json.loads(base.files["config.json"])
    del config["myt5_hf"], config["tokenizer_class"]  # as in the released checkpoints
    base.commit({"config.json": json.dumps(config).encode()})
    hub.faults += [(file, 429)] * 100
    with pytest.raises(MyT5Error, match="answered 429"):
        load("some/base")


def test_not_found_means_absent_and_is_remembered(hub, base, waits):
    assert optional_file("some/base", "myt5_hf.json") is None
    hub.faults += [("", 429)] * 100
    assert optional_file("some/base", "myt5_hf.json") is None
    assert optional_file("some/base", "myt5_hf.json", local_files_only=True) is None
    assert not waits


def test_a_config_that_names_a_lost_repository_still_makes_a_model(hub):
    config = transformers.T5Config(vocab_size=384, d_model=8, d_ff=8, num_layers=1, tie_word_embeddings=False)
    for config.name_or_path in ("no/such", "/no/such/folder"):
        assert type(transformers.AutoModelForSeq2SeqLM.from_config(config)) is transformers.T5ForConditionalGeneration


@pytest.mark.parametrize("how", ["offline mode", "no network"])
def test_a_cache_that_other_tools_filled_works_offline(cli, hub, base, adapter_files, monkeypatch, waits, how):
    """Such a cache has the files, but does not know which others the repository lacks."""
    for name, repo in (("some/base", base), ("some/adapter", publish(hub, "some/adapter", adapter_files))):
        for file in repo.files:
            hf_hub_download(name, file)
    go_offline(hub, monkeypatch, how)
    cli("pull", "some/base")
    assert "myt5_hf.json" in cli("pull", "some/adapter").err
    with pytest.warns(UserWarning, match="whether the adapter some/adapter has a myt5_hf.json"):
        assert Checkpoint("some/adapter").maps
    assert not waits
    if how == "offline mode":
        cli("generate", "some/adapter", "a", "--max-new-tokens", 1)


def test_a_cache_that_transformers_filled_works_offline(cli, hub, base, monkeypatch):
    transformers.AutoTokenizer.from_pretrained("some/base")
    transformers.T5ForConditionalGeneration.from_pretrained("some/base")
    go_offline(hub, monkeypatch, "offline mode")
    cli("generate", "some/base", "a", "--max-new-tokens", 1)
    cli("pull", "some/base")


def test_offline_a_part_of_an_adapter_does_not_pass_for_the_whole(cli, hub, base, adapter_files, monkeypatch):
    tokenizer_files = {name: base.files[name] for name in ("tokenizer_config.json", "byte_maps.json")}
    for name in ("some/begun", "some/untokenized"):
        publish(hub, name, adapter_files | OUR_FILES | tokenizer_files)
    cli("pull", "some/base")
    hf_hub_download("some/begun", "adapter_config.json")
    load_model("some/untokenized")
    go_offline(hub, monkeypatch, "offline mode")
    with pytest.raises(MyT5Error, match=r"lacks myt5_hf\.json"):
        Checkpoint("some/begun")
    cli("generate", "some/untokenized", "a", fails="lacks tokenizer_config.json")
    cli("pull", "some/untokenized", fails="lacks tokenizer_config.json")


def test_after_a_pull_the_cache_knows_what_an_adapter_lacks(cli, hub, base, adapter_files):
    publish(hub, "some/adapter", adapter_files)
    cli("pull", "some/base")
    cli("pull", "some/adapter")
    hub.faults += [("", 429)] * 100
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "finetuning" not in Checkpoint("some/adapter").record


@pytest.mark.parametrize("status", [429, 503])
@pytest.mark.parametrize("route", ["", "/api/"])
def test_pull_takes_a_whole_cache_at_once(cli, hub, base, tmp_path, waits, route, status):
    cli("pull", "some/base", "-o", "first")
    hub.faults += [(route, status)] * 100
    said = cli("pull", "some/base").err
    assert f"answered {status}" in said and "the cache's copy" in said
    assert files_of(tmp_path / "base") == files_of(tmp_path / "first")
    assert not waits


def test_pull_does_not_take_a_cache_that_it_knows_to_be_outdated(cli, hub, base):
    cli("pull", "some/base", "-o", "first")
    base.commit({"README.md": b"new"})
    hub.faults += [("/api/", 503)] * 100
    cli("pull", "some/base", fails="answered 503")


def test_pull_waits_for_the_hub_when_the_cache_has_only_a_part(cli, hub, base, tmp_path):
    cli("pull", "some/base", "--tokenizer-only", "-o", "first")
    base.commit({"README.md": b"new"})
    hub.faults += [("config.json", 429)] * 3
    cli("pull", "some/base")
    assert (tmp_path / "base/README.md").read_text() == "new"


def test_listing_has_a_timeout(cli, hub, base, monkeypatch):
    monkeypatch.setattr(client, "LISTING_TIMEOUT_SECONDS", 0.05)
    hub.faults += [("/tree/", 30.0)] * 100
    cli("pull", "some/base", fails="ReadTimeout")


@pytest.mark.parametrize("token", [None, READ_TOKEN])
def test_a_gated_repository_says_to_accept_its_conditions(cli, hub, base, monkeypatch, token):
    base.gated = True
    monkeypatch.setenv("HF_TOKEN", token or "")
    advice = f"accept its conditions at {hub.url}/some/base"
    cli("pull", "some/base", fails=advice)
    cli("generate", "some/base", "a", fails=advice)
    cli("inspect", "a", "--byte-maps", "some/base", fails=advice)


@pytest.mark.slow
def test_so_does_a_gated_dataset(hub, monkeypatch):
    from myt5_hf.hub.dataset_files import HubListing, open_hub_file
    from myt5_hf.hub.datasets import stream_dataset

    publish(hub, "some/corpus", {"train-0-of-1.jsonl": b'{"text": "a"}\n'}).gated = True
    monkeypatch.setenv("HF_TOKEN", READ_TOKEN)
    (file,) = HubListing("some/corpus", None, client.RetryPolicy()).matching("*.jsonl")
    advice = f"accept its conditions at {hub.url}/datasets/some/corpus"
    with pytest.raises(MyT5Error, match=advice), open_hub_file(file, client.RetryPolicy()) as stream:
        stream.read()
    with pytest.raises(MyT5Error, match=advice):
        stream_dataset("some/corpus", None, "train")
