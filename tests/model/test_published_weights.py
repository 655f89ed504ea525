"""Checkpoints as Google publishes them: only a `.bin`, with transposed weights."""

import shutil
import threading

import pytest
import torch
from samples import learned_loss, weights
from stand_in_hub import Repo
from transformers import AutoModelForSeq2SeqLM, MT5Config, MT5ForConditionalGeneration

from myt5_hf import load_model
from myt5_hf.decoding.compiled import compiled_pass_for


def as_google_saves(source, folder):
    shutil.copytree(source, folder, ignore=shutil.ignore_patterns("*.safetensors"))
    transposed = {name: weight.t().contiguous().t() for name, weight in weights(source).items()}
    torch.save(transposed, folder / "pytorch_model.bin")
    return folder


@pytest.fixture
def mt5(tmp_path):
    config = MT5Config(vocab_size=48, d_model=16, d_ff=24, d_kv=8, num_layers=1, num_heads=2)
    MT5ForConditionalGeneration(config).save_pretrained(tmp_path / "mt5")
    return tmp_path / "mt5"


def test_transposed_weights_load_contiguous(learned, mt5, tok, tmp_path):
    as_google_saves(learned, tmp_path / "bytes")
    as_google_saves(mt5, tmp_path / "subwords")
    is_compiled = compiled_pass_for(load_model(learned)) is not None
    models = [load_model(tmp_path / "bytes"), AutoModelForSeq2SeqLM.from_pretrained(tmp_path / "bytes")]
    for model in (*models, load_model(tmp_path / "subwords")):
        assert all(weight.is_contiguous() for weight in model.parameters())
        assert (compiled_pass_for(model) is not None) == is_compiled
    assert learned_loss(models[0], tok) == learned_loss(load_model(learned), tok)


def test_a_bin_on_the_hub_starts_no_conversion(hub, learned, mt5, tmp_path, monkeypatch):
    conversions = []
    monkeypatch.delenv("DISABLE_SAFETENSORS_CONVERSION", raising=False)
    monkeypatch.setattr("transformers.modeling_utils.auto_conversion", lambda name, **_: conversions.append(name))
    for name, source in (("Tomlim/myt5-small", learned), ("google/mt5", mt5)):
        hub.repos[name] = Repo()
        hub.repos[name].commit(
            {file.name: file.read_bytes() for file in as_google_saves(source, tmp_path / "up" / name).iterdir()}
        )
        load_model(name)
    for name in ("myt5-small", "Tomlim/myt5-small"):
        AutoModelForSeq2SeqLM.from_pretrained(name)
    AutoModelForSeq2SeqLM.from_pretrained("google/mt5")  # this is not ours, and shows that one would be seen
    for thread in threading.enumerate():
        if "auto_conversion" in thread.name:
            thread.join()
    assert conversions == ["google/mt5"]
