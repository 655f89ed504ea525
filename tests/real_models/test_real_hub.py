"""`myt5 pull` of trained models from the real Hub, against plain transformers."""

import pytest
import torch
import transformers
from huggingface_hub import ModelCard
from samples import write_json_lines

from myt5_hf import load_model
from myt5_hf.model.loading import load_tokenizer

pytestmark = pytest.mark.slow


@pytest.fixture(params=["google-t5/t5-small", "google/flan-t5-small"])
def name(request):
    return request.param


def test_a_pulled_folder_gives_the_logits_of_plain_transformers(real_model, name):
    folder = real_model(name)
    assert [file.name for file in folder.glob("*model*") if file.name != "spiece.model"] == ["model.safetensors"]
    texts = {"text": "translate English to German: The house is small.", "text_target": "Das Haus ist klein."}
    batch = transformers.T5Tokenizer.from_pretrained(folder)(**texts, return_tensors="pt")
    assert load_tokenizer(folder)(**texts).input_ids == batch.input_ids[0].tolist()
    with torch.no_grad():
        expected = transformers.T5ForConditionalGeneration.from_pretrained(folder)(**batch)
        assert torch.equal(load_model(folder)(**batch).logits, expected.logits)
    assert expected.loss < 1  # the weights are trained ones


def test_a_model_generates_by_its_hub_name(online_cli):
    printed = online_cli("generate", "google-t5/t5-small", "translate English to German: The house is small.")
    assert printed == "Das Haus ist klein.\n"


def test_an_adapter_for_it_gets_a_true_card(cli, real_model, name, tmp_path):
    folder = real_model(name)
    assert ModelCard.load(folder / "README.md").data.license == "apache-2.0"  # its own card came with it
    data = write_json_lines(tmp_path / "train.jsonl", [{"input": "house", "target": "Haus"}])
    arguments = ["--task", "pairs", "--data", data, "--max-steps", 1, "--set", "batch_size=1", "--lora"]
    cli("finetune", "--model", folder, *arguments, "--output", tmp_path / "run")
    assert (tmp_path / "run/adapter_model.safetensors").exists()
    card = ModelCard.load(tmp_path / "run/README.md")
    layers = 8 if "flan" in name else 6
    assert card.data.base_model == name
    assert f"{layers} encoder and {layers} decoder layers" in card.text
    assert "byte" not in str(card).lower()
