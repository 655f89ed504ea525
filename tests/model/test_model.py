import json
import logging
import math
import shutil

import pytest
import regex
import torch
import transformers
from samples import ALL_SENTENCES, python

from myt5_hf import MyT5Error, MyT5Tokenizer, create_model, load_model
from myt5_hf.codec.byte_maps import ByteMaps
from myt5_hf.codec.codec import load_codec
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_for_training, quiet_transformers


def batch_of(tok):
    batch = tok(ALL_SENTENCES, padding=True, return_tensors="pt")
    return {**batch, "labels": batch.input_ids.masked_fill(batch.attention_mask == 0, -100)}


def assert_untied(model):
    assert model.lm_head.weight is not model.shared.weight
    assert not torch.equal(model.lm_head.weight, model.shared.weight)
    assert model.encoder.embed_tokens.weight is model.decoder.embed_tokens.weight is model.shared.weight


@pytest.mark.parametrize(("size", "count"), [("small", 299_637_760), ("base", 581_653_248), ("large", 1_228_183_552)])
def test_parameter_counts(size, count):
    with torch.device("meta"):
        assert create_model(size, "utf8").num_parameters() == count


@pytest.mark.parametrize("shape", [{}, {"d_model": 1472, "num_layers": 1, "num_decoder_layers": 1}])
def test_a_fresh_model_starts_near_uniform(tok, shape):
    loss = create_model("tiny", tok.codec, **shape).eval()(**batch_of(tok)).loss
    assert loss.item() == pytest.approx(math.log(384), abs=0.15)


def test_the_head_stays_untied(checkpoint, tok, tmp_path):
    model = load_model(checkpoint)
    assert isinstance(model, transformers.T5ForConditionalGeneration)
    head = model.lm_head.weight.clone()
    model.tie_weights()
    model.resize_token_embeddings(390, mean_resizing=False)
    assert_untied(model)
    assert torch.equal(model.lm_head.weight[:384], head)
    assert model.lm_head.weight[384:].std() < 0.1
    model.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "config.json").read_text())
    assert (config["tie_word_embeddings"], config["architectures"]) == (False, ["T5ForConditionalGeneration"])
    for load in (load_model, transformers.T5ForConditionalGeneration.from_pretrained):
        loaded = load(tmp_path)
        assert_untied(loaded)
        assert torch.equal(loaded(**batch_of(tok)).logits, model(**batch_of(tok)).logits)


def test_a_folder_saved_again_by_plain_transformers_still_loads_untied(checkpoint, tok, tmp_path):
    transformers.AutoModelForSeq2SeqLM.from_pretrained(checkpoint).save_pretrained(tmp_path)
    model = load_model(tmp_path)
    model.tie_weights()
    assert torch.equal(model(**batch_of(tok)).logits, load_model(checkpoint)(**batch_of(tok)).logits)


@pytest.mark.slow
def test_init_makes_the_name_work_as_written(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    cli("init", "myt5-large", "--size", "large", "--no-weights")
    tokenizer = transformers.AutoTokenizer.from_pretrained("myt5-large")
    assert type(tokenizer) is MyT5Tokenizer
    config = transformers.AutoConfig.from_pretrained("myt5-large")
    assert (config.num_layers, config.myt5_hf["inventory"]["fingerprint"]) == (36, tokenizer.fingerprint)
    assert transformers.GenerationConfig.from_pretrained("myt5-large").max_length == 1024
    cli("init", "myt5-large", "--size", "tiny", fails="pass --force")
    with pytest.raises(MyT5Error, match="cannot load the weights"):
        load_model("myt5-large")


def test_weights_are_refused_with_another_inventory(checkpoint, tok, tmp_path):
    folder = shutil.copytree(checkpoint, tmp_path / "model")
    ByteMaps(tok.codec.maps.decompose, b"").write(folder / "byte_maps.json", force=True)
    with pytest.raises(MyT5Error, match=f"trained on the inventory sample .{tok.fingerprint}"):
        load_model(folder)

    config = json.loads((folder / "config.json").read_text())
    del config["myt5_hf"]  # as in the released checkpoints
    (folder / "config.json").write_text(json.dumps(config))
    load_codec().maps.write(folder / "byte_maps.json", force=True)
    with pytest.raises(MyT5Error, match="is the bundled inventory"):
        load_model(folder)


def test_damaged_or_unsafe_weights_are_refused(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint, tmp_path / "model")
    (folder / "model.safetensors").write_bytes((folder / "model.safetensors").read_bytes()[:1000])
    with pytest.raises(MyT5Error, match="cannot load the weights"):
        load_model(folder)
    (folder / "model.safetensors").unlink()
    torch.save({"shared.weight": MyT5Error("not a tensor")}, folder / "pytorch_model.bin")
    with pytest.raises(MyT5Error, match="more than tensors"):
        load_model(folder)
    torch.save({"shared.weight": torch.zeros(384, 128)}, folder / "pytorch_model.bin")
    with pytest.raises(MyT5Error, match="lacks"):
        load_model(folder)
    with pytest.raises(MyT5Error, match="never runs code"):
        load_model(folder, trust_remote_code=True)


def test_saving_and_loading_show_no_bars_and_leave_the_users_own(cli, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(transformers.utils.logging, "_tqdm_active", True)
    assert "Writing model shards" not in cli("init", tmp_path, "--size", "tiny", "--byte-maps", "utf8").err
    model = load_model(tmp_path)
    assert "Loading weights" not in capsys.readouterr().err
    model.save_pretrained(tmp_path)
    assert "Writing model shards" in capsys.readouterr().err


@pytest.mark.parametrize(("key", "shown"), [("encoder.embed_tokens.weight", False), ("shared.weight", True)])
def test_only_tied_weights_may_be_missing_without_a_word(key, shown):
    message = f"There were missing keys in the checkpoint model loaded: {[key]}."
    record = logging.makeLogRecord({"msg": message})
    with quiet_transformers():
        assert bool(logging.getLogger("transformers.trainer").filter(record)) == shown
    assert logging.getLogger("transformers.trainer").filter(record)


def test_tagging_splits_every_letter_as_unicode_breaks_lines():
    from myt5_hf.model.tagging import _UNSPACED

    letters = "".join(regex.findall(r"\w", "".join(map(chr, range(0x110000)))))
    by_line_breaks = r"[\p{Line_Break=ID}\p{Line_Break=CJ}\p{Line_Break=SA}]"
    assert regex.findall(_UNSPACED, letters, regex.V1) == regex.findall(by_line_breaks, letters)


@pytest.mark.slow
def test_the_pipeline_is_registered_when_its_own_module_is_the_first_import():
    code = (
        "import myt5_hf.model.tagging, transformers.pipelines as pipelines;"
        "print(pipelines.PIPELINE_REGISTRY.supported_tasks['token-classification']['impl'].__module__)"
    )
    assert python(code) == "myt5_hf.model.tagging"


def test_the_options_of_training_stay_out_of_the_generation_config(checkpoint):
    model = load_for_training(Checkpoint(checkpoint), "fine-tuning", dropout_rate=0.3, attn_implementation="eager")
    assert model.config.dropout_rate == 0.3
    assert model.generation_config.to_dict() == load_model(checkpoint).generation_config.to_dict()
