"""The real huggingface_hub client against the stand-in server."""

import json
import re
import socket
import time

import pytest
import torch
import transformers
from huggingface_hub import ModelCard, constants
from samples import ALL_SENTENCES, ROOT, write_json_lines
from stand_in_hub import TOKEN, Repo, point_client_at

from myt5_hf import MyT5Tokenizer, load_model
from myt5_hf.publishing.cards import markdown_text

PUBLISHED = {
    "model.safetensors",
    "byte_maps.json",
    "config.json",
    "generation_config.json",
    "tokenizer_config.json",
    "README.md",
}


@pytest.fixture
def released(hub, checkpoint):
    """Shaped as an older repository may be: pickled weights, no record of ours, and code that must not run."""
    files = {file.name: file.read_bytes() for file in checkpoint.iterdir() if file.name != "model.safetensors"}
    config, tokenizer_config = (json.loads(files[name]) for name in ("config.json", "tokenizer_config.json"))
    del config["myt5_hf"], config["scale_decoder_outputs"], files["generation_config.json"]
    tokenizer_config["auto_map"] = {"AutoTokenizer": ["code.MyT5Tokenizer", None]}
    torch.save(load_model(checkpoint).state_dict(), "weights.bin")
    with open("weights.bin", "rb") as weights:
        files |= {"pytorch_model.bin": weights.read(), "code.py": b"raise SystemExit"}
    files |= {
        "config.json": json.dumps(config).encode(),
        "tokenizer_config.json": json.dumps(tokenizer_config).encode(),
    }
    hub.repos["Tomlim/myt5-large"] = repo = Repo()
    repo.commit(files)
    return repo


def logits(tokenizer, model):
    batch = tokenizer(ALL_SENTENCES, padding=True, return_tensors="pt")
    return batch.input_ids.tolist(), model(**batch, labels=batch.input_ids).logits.tolist()


def auto_logits(name):
    return logits(
        transformers.AutoTokenizer.from_pretrained(name), transformers.AutoModelForSeq2SeqLM.from_pretrained(name)
    )


def assert_nothing_private(repo, *folders):
    assert set(repo.files) >= PUBLISHED
    assert set(repo.files) <= PUBLISHED | {"added_tokens.json", "results.json", ".gitignore"}
    for secret in (TOKEN, *map(str, folders)):
        assert not [name for name, data in repo.files.items() if secret.encode() in data]


@pytest.mark.slow
def test_push_then_pull_gives_the_same_ids_and_logits(cli, hub, checkpoint):
    assert "model.safetensors" in cli("push", checkpoint, "tiny", "--dry-run").out
    assert not hub.requests
    cli("push", checkpoint, "tiny", "--private")
    assert hub.repos["tester/tiny"].private and len(hub.parts) > 1
    assert_nothing_private(hub.repos["tester/tiny"], checkpoint.parent)
    cli("pull", "tester/tiny")
    assert auto_logits("tiny") == auto_logits("tester/tiny") == auto_logits(checkpoint)
    cli("pull", "tester/tiny", fails="pass --force")
    cli("push", checkpoint, "open")
    cli("push", checkpoint, "open", "--private", fails="exists and is public")


def test_released_names_resolve_and_run_no_code(cli, released, checkpoint, tok, tmp_path):
    expected = auto_logits(checkpoint)
    assert logits(MyT5Tokenizer.from_pretrained("myt5-large"), load_model("myt5-large")) == expected
    assert tok.fingerprint in cli("inventory", "show", "--byte-maps", "myt5-large").out
    assert cli("generate", "myt5-large", "x", "--max-new-tokens", 2).out
    cli("pull", "myt5-large", "--tokenizer-only", "-o", "only")
    assert not list((tmp_path / "only").glob("*model*"))
    cli("pull", "myt5-large")
    assert auto_logits("myt5-large") == expected
    assert type(transformers.AutoTokenizer.from_pretrained("myt5-large")) is MyT5Tokenizer
    assert not (tmp_path / "myt5-large/code.py").exists()


def test_a_local_folder_wins(cli, hub):
    cli("init", "myt5-small", "--size", "tiny", "--byte-maps", "utf8")
    assert load_model("myt5-small").config.d_model == 128
    assert not hub.requests


def test_revisions_the_cache_and_offline_mode(cli, hub, released, tok, monkeypatch):
    first = list(released.commits)[-1]
    released.commit({"byte_maps.json": b'{"decompose_map": {}, "merge_map": {}}'})
    assert MyT5Tokenizer.from_pretrained("myt5-large", revision=first).fingerprint == tok.fingerprint
    latest = MyT5Tokenizer.from_pretrained("myt5-large").fingerprint
    assert latest != tok.fingerprint
    cli("pull", "myt5-large", "--revision", "nope", fails="no such revision")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    hub.requests.clear()
    assert MyT5Tokenizer.from_pretrained("myt5-large").fingerprint == latest
    cli("inspect", "x", "--byte-maps", "myt5-base", fails="offline mode is on")
    assert not hub.requests


def test_a_mirrors_404_without_an_error_code_means_a_missing_file(cli, hub, checkpoint):
    cli("push", checkpoint, "plain")
    hub.faults += [("adapter_config.json", 404)] * 20
    assert MyT5Tokenizer.from_pretrained("tester/plain").fingerprint
    assert cli("generate", "tester/plain", "a", "--max-new-tokens", 1, "--json").out
    hub.faults += [("tester/absent", 404)] * 20
    cli("generate", "tester/absent", "a", fails="or does not exist (404)")


def test_refusals_say_what_to_do(cli, hub, checkpoint, monkeypatch):
    cli("push", checkpoint, "secret", "--private")
    cli("pull", "tester/absent", fails="no such repository (404)")
    monkeypatch.delenv("HF_TOKEN")
    cli("pull", "tester/secret", fails="(401): check the name, and log in")
    cli("push", checkpoint, "other", "--token", "hf_wrong", fails="(401)")
    cli("pull", "tester/secret", "--token", TOKEN)


def test_passing_faults_are_ridden_out(cli, hub, checkpoint, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    hub.faults += [(route, 503) for route in ("repos/create", "preupload", "PUT /lfs", "commit/main")]
    cli("push", checkpoint, "tiny")
    hub.faults += [("HEAD .*/config.json", 500), ("GET /api/models", 502), ("GET .*safetensors", "cut")]
    cli("pull", "tester/tiny")
    assert not hub.faults
    assert auto_logits("tiny") == auto_logits(checkpoint)


def test_a_download_that_stays_cut_leaves_no_folder(cli, hub, checkpoint, tmp_path, monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda seconds: None)
    cli("push", checkpoint, "tiny")
    hub.faults += [("GET .*safetensors", 503)] * 200
    cli("pull", "tester/tiny", fails="answered 503")
    assert not (tmp_path / "tiny").exists()


def test_without_a_network_the_message_comes_without_retries(cli, tmp_path, monkeypatch):
    waits = []
    monkeypatch.setattr(time, "sleep", waits.append)
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        point_client_at(f"http://127.0.0.1:{closed.getsockname()[1]}", monkeypatch, tmp_path)
        cli("pull", "myt5-large", "-o", tmp_path / "out", fails="cannot be reached")
        for load in (MyT5Tokenizer.from_pretrained, load_model):
            with pytest.raises(OSError, match="on a machine that is online"):
                load("myt5-large")
    assert not waits


@pytest.mark.slow
def test_the_ordinary_push_to_hub(hub, checkpoint, tmp_path):
    tokenizer, model = transformers.AutoTokenizer.from_pretrained(checkpoint), load_model(checkpoint)
    tokenizer.push_to_hub("plain")
    model.push_to_hub("plain")
    assert_nothing_private(hub.repos["tester/plain"], checkpoint.parent)
    assert auto_logits("tester/plain") == auto_logits(checkpoint)

    options = {"max_steps": 1, "use_cpu": True, "hub_token": TOKEN}
    data = [dict(tokenizer("a", text_target="b"))]
    arguments = transformers.Seq2SeqTrainingArguments(tmp_path / "trained", **options)
    trainer = transformers.Seq2SeqTrainer(model, arguments, train_dataset=data, processing_class=tokenizer)
    trainer.train()
    trainer.push_to_hub()
    assert_nothing_private(hub.repos["tester/trained"], checkpoint.parent, tmp_path)


@pytest.mark.parametrize("command", ["pretrain", "finetune"])
@pytest.mark.slow
def test_training_pushes_a_card_whose_example_runs(cli, hub, checkpoint, corpus, tmp_path, capsys, command):
    for split in ("train", "validation"):
        write_json_lines(tmp_path / f"data/{split}/en2de.jsonl", [{"input": "a", "target": "b"}] * 2)
    arguments = {
        "pretrain": ["--recipe", "debug", "--data", corpus, "--init-from", checkpoint],
        "finetune": [
            "--task",
            "translation",
            "--data",
            tmp_path / "data",
            "--model",
            checkpoint,
            "--set",
            "batch_size=2",
        ],
    }[command]
    cli(command, *arguments, "--max-steps", 1, "--output", tmp_path / "run", "--push-to-hub", "tester/model")
    assert_nothing_private(hub.repos["tester/model"], tmp_path, corpus.parent)
    card = ModelCard.load("tester/model")
    assert card.data.language == (["ell", "eng", "pol", "tel"] if command == "pretrain" else ["de"])
    assert bool(card.data.eval_results) == (command == "finetune")
    assert all(part in card.text for part in ("## Results", "## Recipe", "inventory sample", "name = 'tester/model'"))
    exec(re.search(r"```python\n(.*?)```", card.text, re.DOTALL)[1], {})
    assert capsys.readouterr().out.strip()


def test_names_stay_text_in_a_card():
    assert not set(markdown_text("<b>[x](y)|`\n# _a_*")) & set("<>[]()|`\n_*")
    assert markdown_text("tel_Telu") == "tel_Telu"


@pytest.mark.parametrize("name", ["myt5-small", "myt5-base", "myt5-large", "myte-204-v1"])
def test_shipped_cards_have_metadata(name):
    card = ModelCard.load(ROOT / f"model_cards/{name}.md")
    assert "myte" in card.data.tags and "2403.10691" in card.text


def test_pulling_over_a_checkpoint_leaves_none_of_its_files(cli, released, checkpoint, tmp_path):
    cli("init", "myt5-large", "--size", "tiny", "--byte-maps", checkpoint, "--seed", 1)
    (tmp_path / "myt5-large/notes.txt").write_text("mine")
    cli("pull", "myt5-large", "--force")
    assert auto_logits("myt5-large") == auto_logits(checkpoint)
    assert not (tmp_path / "myt5-large/model.safetensors").exists() and (tmp_path / "myt5-large/notes.txt").exists()


@pytest.mark.slow
def test_pulling_a_tokenizer_keeps_weights_with_their_inventory(cli, released, checkpoint, tmp_path):
    arguments = ["pull", "myt5-large", "--tokenizer-only", "--force", "-o", "mine"]
    for maps, fails in (("utf8", "would ruin them"), ("bundled", "would ruin them"), (checkpoint, None)):
        cli("init", "mine", "--size", "tiny", "--byte-maps", maps, "--force")
        kept = {name: (tmp_path / "mine" / name).read_bytes() for name in ("config.json", "model.safetensors")}
        cli(*arguments, fails=fails)
        assert all((tmp_path / "mine" / name).read_bytes() == data for name, data in kept.items())


def test_pushing_replaces_the_repositorys_checkpoint_as_a_set(cli, hub, released, checkpoint, tmp_path):
    cli("init", "baseline", "--size", "tiny", "--byte-maps", "utf8")
    (tmp_path / "baseline/README.md").write_text("# Żółw\r\n", encoding="utf-16")
    cli("push", "baseline", "Tomlim/myt5-large")
    assert not {"pytorch_model.bin", "byte_maps.json"} & set(released.files)
    assert (released.files["README.md"].decode(), "code.py" in released.files) == ("# Żółw\n", True)
    (tmp_path / "baseline/README.md").write_bytes(b"caf\xe9")
    cli("push", "baseline", "other", fails="README.md, line 1: not valid UTF-8")


@pytest.mark.slow
def test_an_adapter_goes_up_and_comes_down(cli, hub, learned, tmp_path):
    cli("push", learned, "base")
    data = write_json_lines(tmp_path / "train.jsonl", [{"input": "Hello", "target": "Witaj"}])
    arguments = ["--task", "pairs", "--data", data, "--max-steps", 1, "--set", "batch_size=1", "--lora"]
    cli("finetune", *arguments, "--model", "tester/base", "--output", "run", "--push-to-hub", "adapter")
    cli("pull", "tester/adapter")
    assert [cli("generate", name, "Hello").out for name in ("adapter", "tester/adapter")] == ["Witaj\n"] * 2


@pytest.mark.slow
def test_a_slow_answer_is_not_an_outage(cli, hub, released, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 1)
    hub.faults.append(("HEAD .*/config.json", 1.5))
    cli("pull", "myt5-large")
    assert not hub.faults


@pytest.mark.parametrize("outage", ["refusing", "failing"])
def test_with_the_hub_down_the_cache_serves_without_retries(cli, hub, released, checkpoint, monkeypatch, outage):
    cli("pull", "myt5-large", "--tokenizer-only", "-o", "only")
    waits = []
    with monkeypatch.context() as offline:
        offline.setattr(constants, "HF_HUB_OFFLINE", True)
        cli("pull", "myt5-large", fails="lacks its PyTorch weights")
    cli("pull", "myt5-large", "-o", "first")
    if outage == "refusing":
        hub.shutdown()
        hub.server_close()
    hub.faults += [("", 503)] * 100
    monkeypatch.setattr(time, "sleep", waits.append)
    assert "the cache's copy" in cli("pull", "myt5-large").err
    assert auto_logits("myt5-large") == auto_logits(checkpoint)
    assert not waits
