"""A card describes the model that it lies beside, and can never cost that model."""

import json
import shutil

import pytest
import torch
import transformers
from huggingface_hub import ModelCard, snapshot_download
from samples import edit_json, write_json_lines
from stand_in_hub import Repo

from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.publishing import cards


@pytest.fixture(scope="module")
def subword_files(tmp_path_factory):
    """Shaped as t5-small is: a tied head, and a config from before `num_decoder_layers`."""
    folder = tmp_path_factory.mktemp("subwords")
    pieces = [(piece, -1.0) for piece in ("<pad>", "</s>", "<unk>", "▁", "a", "b")]
    transformers.T5Tokenizer(vocab=pieces, extra_ids=0).save_pretrained(folder)
    config = transformers.T5Config(vocab_size=6, d_model=8, d_ff=8, num_layers=1, num_heads=1, decoder_start_token_id=0)
    transformers.T5ForConditionalGeneration(config).save_pretrained(folder)
    edit_json(folder / "config.json", ["num_decoder_layers"])
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.fixture
def subwords(hub, subword_files):
    hub.repos["some/t5"] = Repo()
    hub.repos["some/t5"].commit(subword_files)


@pytest.fixture
def finetune(cli, tmp_path):
    data = write_json_lines(tmp_path / "train.jsonl", [{"input": "a", "target": "b"}])
    arguments = ["--task", "pairs", "--data", data, "--max-steps", 1, "--set", "batch_size=1"]
    return lambda model, *more: cli("finetune", *arguments, "--model", model, "--output", tmp_path / "run", *more)


@pytest.fixture
def broken_cards(monkeypatch):
    monkeypatch.setattr(cards, "_text", lambda *_, **__: 1 / 0)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--lora"]])
@pytest.mark.parametrize("source", ["some/t5", "pulled"])
def test_a_subword_models_card_names_its_base_and_no_bytes(cli, hub, subwords, finetune, tmp_path, source, flags):
    cli("pull", "some/t5", "-o", "pulled")
    finetune(source, *flags, "--push-to-hub", "tuned")
    card = ModelCard(hub.repos["tester/tuned"].files["README.md"].decode())
    assert card.data.base_model == "some/t5"
    assert "1 encoder and 1 decoder layers" in card.text and "subwords" in card.text
    assert not [word for word in ("byte", "MyT5Tokenizer", "output head") if word in str(card)]
    assert not cards.has_edited_card(tmp_path / "run")


def test_a_folder_has_a_hub_name_only_while_it_has_those_weights(cli, hub, subwords, tmp_path):
    cli("pull", "some/t5")
    assert Checkpoint(shutil.copytree("t5", "copy")).hub_name == "some/t5"
    assert Checkpoint(snapshot_download("some/t5")).hub_name == "some/t5"
    cli("push", "t5", "again")
    assert not [name for name in hub.repos["tester/again"].files if name.startswith(".")]

    torch.manual_seed(1)
    transformers.T5ForConditionalGeneration(transformers.T5Config.from_pretrained("t5")).save_pretrained("t5")
    assert Checkpoint("t5").hub_name is None
    (tmp_path / "copy/.pulled_from.json").write_text("damaged")
    assert Checkpoint("copy").hub_name is None


def test_a_card_of_an_earlier_release_does_not_count_as_edited(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint, tmp_path / "model")
    record = Checkpoint(folder).record | {"finetuning": {"task": "pairs"}}
    edit_json(folder / "config.json", myt5_hf=record)
    results = {"format_version": 1, "kind": "finetuning", "base_model": "some/base", "best_step": 1, "languages": []}
    (folder / "results.json").write_text(json.dumps(results))
    text = str(cards.create_card(folder, "model"))
    assert "base_model: some/base\n" in text and "byte-level" in text
    (folder / "README.md").write_text(text.replace("base_model: some/base\n", ""))
    assert not cards.has_edited_card(folder)
    (folder / "README.md").write_text(text.replace("base_model: some/base", "base_model: my/own"))
    assert cards.has_edited_card(folder)


@pytest.mark.slow
def test_training_and_exporting_save_without_a_card(cli, checkpoint, corpus, finetune, broken_cards, tmp_path):
    assert "ZeroDivisionError" in finetune(checkpoint, "--lora").err
    assert (tmp_path / "run/adapter_model.safetensors").exists()
    pretrain = ["pretrain", "--recipe", "debug", "--data", corpus, "--byt5", "--output", tmp_path / "pretrained"]
    cli(*pretrain, "--max-steps", 1)
    (tmp_path / "pretrained/README.md").write_text("Mine")
    cli(*pretrain, "--max-steps", 2, "--resume")
    assert (tmp_path / "pretrained/README.md").read_text() == "Mine"
    cli("export", tmp_path / "pretrained", tmp_path / "exported")
    assert (tmp_path / "exported/model.bin").exists()


@pytest.mark.parametrize("old_card", ["text", "folder"])
def test_init_is_not_stopped_by_the_old_card(cli, checkpoint, broken_cards, tmp_path, old_card):
    folder = shutil.copytree(checkpoint, tmp_path / "model")
    if old_card == "folder":
        (folder / "README.md").mkdir()
    else:
        (folder / "README.md").write_text("Mine")
    cli("init", folder, "--size", "tiny", "--byte-maps", "utf8", "--force")
    assert (folder / "README.previous-1.md").exists() and not (folder / "byte_maps.json").exists()


def test_push_sends_the_model_when_no_card_can_be_made(cli, hub, checkpoint, broken_cards):
    assert "ZeroDivisionError" in cli("push", checkpoint, "model").err
    assert "model.safetensors" in hub.repos["tester/model"].files


def test_push_sends_the_model_when_the_hub_rejects_its_card(cli, hub, checkpoint):
    hub.rejected_metadata = "byte-level"
    pushed = cli("push", checkpoint, "model", "--json")
    assert "byte-level is not allowed" in pushed.err
    assert set(json.loads(pushed.out)["files"]) == set(hub.repos["tester/model"].files)
    assert "model.safetensors" in hub.repos["tester/model"].files
