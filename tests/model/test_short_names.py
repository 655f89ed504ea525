"""`myt5-mini`, which is in the package, and the short names in the Auto classes."""

import json
import shutil
from hashlib import sha256

import pytest
import torch
from safetensors.torch import load_file
from samples import LEARNED, ROOT, edit_json, python, sample_maps
from transformers import AutoConfig, AutoModel, AutoModelForSeq2SeqLM, AutoTokenizer

import myt5_hf
from myt5_hf import MyT5Error, MyT5Tokenizer
from myt5_hf.codec import codec
from myt5_hf.finetuning.recipe import default_recipe, load_finetuning_recipe
from myt5_hf.model.sizes import size_of
from myt5_hf.model.untied_t5 import T5ForConditionalGeneration

# Model-written.
CLEAN = ["The children are reading books.", "Дети читают книги в школе.", "Watoto wanasoma vitabu."]


def test_the_package_has_the_weights_in_bf16_and_no_second_inventory():
    folder = ROOT / "model_cards/myt5-mini"
    assert {weight.dtype for weight in load_file(folder / "model.safetensors").values()} == {torch.bfloat16}
    assert not list(folder.glob("byte_maps*"))


def test_the_weights_never_change():
    """Users' adapters hold only their difference from them. A better model gets a new name."""
    weights = (ROOT / "model_cards/myt5-mini/model.safetensors").read_bytes()
    assert sha256(weights).hexdigest()[:16] == "2d16cb16485934eb"


@pytest.mark.parametrize("load", [myt5_hf.load_model, AutoModelForSeq2SeqLM.from_pretrained])
def test_mini_loads_offline_in_fp32_and_returns_clean_text(load):
    model = load("myt5-mini")
    assert type(model) is T5ForConditionalGeneration and model.dtype == torch.float32
    assert size_of(model.config) == "mini" and model.name_or_path == "myt5-mini"
    for spelled in (False, True):
        tokenizer = AutoTokenizer.from_pretrained("myt5-mini", spelled=spelled)
        assert type(tokenizer) is MyT5Tokenizer and tokenizer.fingerprint == "e6a47e14ac4b751b"
        assert myt5_hf.score(myt5_hf.generate(model, tokenizer, CLEAN), CLEAN, metric="cer").score < 5


@pytest.mark.slow
def test_a_pulled_mini_loads_in_plain_transformers(cli, tmp_path):
    cli("pull", "myt5-mini", "-o", tmp_path / "mini")
    # transformers' own tokenizer takes half a minute to read this inventory, so only its files are checked.
    assert MyT5Tokenizer(tmp_path / "mini/byte_maps.json").fingerprint == "e6a47e14ac4b751b"
    assert json.loads((tmp_path / "mini/tokenizer_config.json").read_text())["tokenizer_class"] == "MyT5Tokenizer"
    code = """
import json, sys, torch
from transformers import AutoModelForSeq2SeqLM
model = AutoModelForSeq2SeqLM.from_pretrained(sys.argv[1])
assert "myt5_hf" not in sys.modules and model.dtype == torch.float32
ids = torch.tensor(json.loads(sys.argv[2]))
print(model(ids, labels=ids).loss.item())
"""
    batch = MyT5Tokenizer()(CLEAN[0], text_target=CLEAN[0], return_tensors="pt")
    expected = myt5_hf.load_model("myt5-mini")(**batch).loss.item()
    assert float(python(code, tmp_path / "mini", batch.labels.tolist())) == pytest.approx(expected, abs=1e-5)


@pytest.mark.slow
def test_mini_fine_tunes_by_its_own_recipe_and_hands_on_its_licence(cli, tmp_path):
    (tmp_path / "pairs.tsv").write_text("".join(f"{text}\t{LEARNED[text]}\n" for text in LEARNED), encoding="utf-8")
    command = ["finetune", "--model", "myt5-mini", "--data", tmp_path / "pairs.tsv", "--max-steps", 1, "--json"]
    result = json.loads(cli(*command, "--output", tmp_path / "tuned").out)
    assert (result["base_model"], result["spelled"]) == ("myt5-mini", True)
    assert result["recipe"]["optimiser"]["kind"] == load_finetuning_recipe("myt5-mini").optimiser.kind != "adafactor"
    assert "license: cc-by-sa-4.0" in (tmp_path / "tuned/README.md").read_text()
    cli(*command, "--output", tmp_path / "adapter", "--lora", "--set", "batch_size=2")
    adapter = json.loads((tmp_path / "adapter/adapter_config.json").read_text())
    assert adapter["base_model_name_or_path"] == "myt5-mini"
    cli("generate", tmp_path / "adapter", "Hello", "--max-new-tokens", 9)


def test_a_checkpoint_names_only_a_shipped_recipe_and_keeps_its_own_text_form():
    record = {"finetuning_recipe": "myt5-mini"}
    assert load_finetuning_recipe(default_recipe("ner", record)).spelled is True
    assert load_finetuning_recipe(default_recipe("ner", record | {"finetuning": {}})).spelled is None
    assert default_recipe("ner", {}) == "ner"
    with pytest.raises(MyT5Error, match="pass --recipe"):
        default_recipe("ner", {"finetuning_recipe": "../pretraining/debug"})


@pytest.fixture
def released(hub, cli, checkpoint, tmp_path, monkeypatch):
    """The three repositories, with the sample inventory in the released one's place. Only `-base` has it."""
    monkeypatch.setattr(codec, "RELEASED_FINGERPRINT", sample_maps().fingerprint)
    shutil.copytree(checkpoint, tmp_path / "plain")
    edit_json(tmp_path / "plain/config.json", without=("myt5_hf", "tokenizer_class"))
    for size in ("small", "base", "large"):
        cli("push", tmp_path / "plain", f"Tomlim/myt5-{size}")
    hub.repos["Tomlim/myt5-small"].commit({"byte_maps.json": None})
    hub.repos["Tomlim/myt5-large"].commit({"byte_maps.json": None, "tokenizer_config.json": None})
    return hub


@pytest.mark.slow
@pytest.mark.parametrize("name", ["myt5-small", "myt5-base", "myt5-large"])
def test_the_papers_names_need_no_pull(released, cli, tok, name):
    tokenizer = AutoTokenizer.from_pretrained(name)
    assert type(tokenizer) is MyT5Tokenizer and tokenizer("Hello world") == tok("Hello world")
    assert size_of(AutoConfig.from_pretrained(pretrained_model_name_or_path=name)) == "tiny"
    assert type(AutoModelForSeq2SeqLM.from_pretrained(name)) is T5ForConditionalGeneration
    assert type(AutoModel.from_pretrained(name)).__name__ == "T5Model"
    cli("generate", name, "Hello", "--max-new-tokens", 2)
    cli("pull", name, "-o", "pulled")
    assert AutoTokenizer.from_pretrained("pulled").fingerprint == tok.fingerprint


def test_a_borrowed_inventory_must_be_the_released_one(released, monkeypatch):
    monkeypatch.setattr(codec, "RELEASED_FINGERPRINT", "c938f753778ec610")
    with pytest.raises(MyT5Error, match="is not the inventory that the released models were trained on"):
        AutoTokenizer.from_pretrained("myt5-large")


def test_a_local_folder_wins_and_other_names_are_left_alone(hub, checkpoint, tok):
    shutil.copytree(checkpoint, "myt5-mini")
    assert AutoTokenizer.from_pretrained("myt5-mini").fingerprint == tok.fingerprint
    assert size_of(AutoModelForSeq2SeqLM.from_pretrained("myt5-mini").config) == "tiny"
    assert hub.requests == []
    with pytest.raises(OSError) as refused:
        AutoConfig.from_pretrained("myt5-xl")
    assert not isinstance(refused.value, MyT5Error) and all(
        "myt5-xl" in line and "Tomlim" not in line for line in hub.requests
    )


@pytest.mark.parametrize("auto_class", [AutoTokenizer, AutoConfig, AutoModelForSeq2SeqLM])
def test_offline_the_error_names_the_repository_and_what_to_do(auto_class):
    with pytest.raises(OSError, match="run `myt5 pull Tomlim/myt5-large` on a machine that is online"):
        auto_class.from_pretrained("myt5-large")


@pytest.mark.slow
@pytest.mark.parametrize("first", ["import myt5_hf", "from transformers import AutoConfig, AutoTokenizer"])
def test_the_order_of_imports_does_not_matter(first, tmp_path):
    code = f"""{first}
import myt5_hf
from transformers import AutoConfig, AutoTokenizer
print(type(AutoTokenizer.from_pretrained("myt5-mini")).__module__, AutoConfig.from_pretrained("myt5-mini").d_model)"""
    assert python(code, cwd=tmp_path) == "myt5_hf.tokenizer.tokenizer 256"
