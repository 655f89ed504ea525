"""Other people's code, through the Auto classes, gets the loss that `load_model` gives."""

import json
import math
import shutil

import accelerate
import pytest
import torch
import transformers
from safetensors.torch import save_file
from samples import LEARNED, SENTENCES, edit_json, learned_loss, python, weights
from transformers import AutoConfig, AutoTokenizer
from transformers import AutoModelForSeq2SeqLM as Auto

from myt5_hf import MyT5Error, PrefixLMCollator, SpanCorruptionCollator, load_model
from myt5_hf.model.untied_t5 import T5ForConditionalGeneration

SMALL_T5 = {"d_model": 16, "d_ff": 16, "num_layers": 1, "num_heads": 1, "decoder_start_token_id": 0}


@pytest.fixture(scope="module")
def right_loss(learned):
    loss = learned_loss(load_model(learned), AutoTokenizer.from_pretrained(learned))
    assert loss < 0.5
    return pytest.approx(loss, rel=1e-5)


@pytest.fixture(params=["ours", "released"])
def folder(request, learned, tmp_path):
    folder = shutil.copytree(learned, tmp_path / "model")
    if request.param == "released":  # whose config says nothing of MYTE
        edit_json(folder / "config.json", ["myt5_hf", "scale_decoder_outputs"], tokenizer_class="ByT5Tokenizer")
    return folder


def dispatched(folder):
    with accelerate.init_empty_weights():
        model = Auto.from_config(AutoConfig.from_pretrained(folder))
    model.tie_weights()
    return accelerate.load_checkpoint_and_dispatch(model, str(folder / "model.safetensors"), {"": "cpu"})


LOADERS = {
    "plain": Auto.from_pretrained,
    "as the warning suggests": lambda folder: Auto.from_pretrained(folder, tie_word_embeddings=False),
    "with a config": lambda folder: Auto.from_pretrained(folder, config=AutoConfig.from_pretrained(folder)),
    "with a device map": lambda folder: Auto.from_pretrained(folder, device_map="cpu"),
    "dispatched": dispatched,
}


@pytest.mark.parametrize("loader", LOADERS)
@pytest.mark.slow
def test_tying_resizing_and_saving_keep_the_head(folder, tok, right_loss, tmp_path, loader):
    model = LOADERS[loader](folder)
    assert type(model) is T5ForConditionalGeneration
    model.tie_weights()
    model.resize_token_embeddings(384)
    assert learned_loss(model, tok) == right_loss
    model.resize_token_embeddings(386)
    model.save_pretrained(tmp_path / "saved")  # without its tokenizer
    again = Auto.from_pretrained(tmp_path / "saved")
    again.tie_weights()
    assert learned_loss(again, tok) == learned_loss(model, tok) == pytest.approx(right_loss.expected, abs=0.02)


@pytest.mark.slow
def test_a_model_from_its_config_starts_near_uniform(folder, tok):
    model = Auto.from_config(AutoConfig.from_pretrained(folder))
    assert learned_loss(model, tok) == pytest.approx(math.log(384), abs=0.2)


def test_our_byt5_baseline_is_ours_and_any_other_t5_is_not(cli, tmp_path):
    cli("init", tmp_path / "baseline", "--size", "tiny", "--byte-maps", "utf8")
    assert type(Auto.from_pretrained(tmp_path / "baseline")) is T5ForConditionalGeneration
    for options in ({}, {"tie_word_embeddings": False}, {"tie_word_embeddings": False, "vocab_size": 384}):
        model = Auto.from_config(transformers.T5Config(**SMALL_T5, **options))
        model.save_pretrained(tmp_path / "other")
        assert type(model) is type(Auto.from_pretrained(tmp_path / "other")) is transformers.T5ForConditionalGeneration
    registered = transformers.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING[transformers.T5Config]
    assert isinstance(model, registered) and type(registered(model.config)) is type(model)


def test_another_t5s_own_code_is_still_trusted_when_asked(tmp_path):
    Auto.from_config(transformers.T5Config(**SMALL_T5)).save_pretrained(tmp_path)
    (tmp_path / "own.py").write_text("import transformers\nclass Own(transformers.T5ForConditionalGeneration): pass\n")
    edit_json(tmp_path / "config.json", auto_map={"AutoModelForSeq2SeqLM": "own.Own"})
    assert type(Auto.from_pretrained(tmp_path, trust_remote_code=True)).__name__ == "Own"


@pytest.mark.parametrize(
    "imports",
    [
        "from transformers import AutoModelForSeq2SeqLM; import myt5_hf",
        "import myt5_hf; from transformers import T5ForConditionalGeneration, pipeline, AutoModelForSeq2SeqLM",
        "import myt5_hf; from transformers import T5Config, AutoModelForSeq2SeqLM",
    ],
)
@pytest.mark.slow
def test_the_order_of_imports_does_not_matter(checkpoint, imports):
    code = f"import sys; {imports}; print(type(AutoModelForSeq2SeqLM.from_pretrained(sys.argv[1])).__module__)"
    assert python(code, checkpoint) == "myt5_hf.model.untied_t5"


@pytest.mark.slow
def test_a_checkpoint_that_was_saved_tied_loads_as_it_was_with_a_warning(folder, tok):
    plain = transformers.T5ForConditionalGeneration.from_pretrained(folder)
    plain.tie_weights()
    plain.save_pretrained(folder)
    with pytest.warns(UserWarning, match="has no lm_head.weight"):
        assert learned_loss(Auto.from_pretrained(folder), tok) == learned_loss(plain, tok)


@pytest.mark.slow
def test_the_auto_class_refuses_another_inventory(learned, tmp_path):
    folder = shutil.copytree(learned, tmp_path / "model")
    (folder / "byte_maps.json").write_text('{"decompose_map": {}, "merge_map": {"61 62 63": "42 80"}}')
    with pytest.raises(MyT5Error, match="trained on the inventory sample"):
        Auto.from_pretrained(folder)


@pytest.mark.slow
def test_embeddings_that_differ_are_kept(learned, tok, tmp_path):
    folder, tensors = shutil.copytree(learned, tmp_path / "model"), weights(learned)
    tensors["encoder.embed_tokens.weight"] = tensors["shared.weight"].roll(1, 0)
    tensors["decoder.embed_tokens.weight"] = tensors["shared.weight"].clone()
    save_file(tensors, folder / "model.safetensors", {"format": "pt"})
    expected = learned_loss(transformers.T5ForConditionalGeneration.from_pretrained(folder), tok)
    model = load_model(folder)
    model.tie_weights()
    model.resize_token_embeddings(384)
    model.save_pretrained(tmp_path / "saved")
    for loaded in (model, load_model(tmp_path / "saved"), dispatched(tmp_path / "saved")):
        assert learned_loss(loaded, tok) == expected
        assert loaded.decoder.embed_tokens is loaded.shared is not loaded.encoder.embed_tokens


@pytest.mark.parametrize("smoothing", [0, 0.1])
@pytest.mark.slow
def test_accumulation_gives_the_loss_and_gradient_of_one_batch(checkpoint, tok, tmp_path, smoothing):
    lines = [*SENTENCES["eng_Latn"], *SENTENCES["ell_Grek"], "a", "bc"]
    data = [dict(tok(text[:5], text_target=text)) for text in lines]

    def first_step(batch_size):
        model = Auto.from_pretrained(checkpoint, dropout_rate=0.0)
        options = {"per_device_train_batch_size": batch_size, "gradient_accumulation_steps": 8 // batch_size}
        arguments = transformers.Seq2SeqTrainingArguments(
            tmp_path, max_steps=1, logging_steps=1, use_cpu=True, label_smoothing_factor=smoothing, **options
        )
        trainer = transformers.Seq2SeqTrainer(model, arguments, transformers.DataCollatorForSeq2Seq(tok, model), data)
        trainer.train()
        return [trainer.state.log_history[0][key] for key in ("loss", "grad_norm")]

    whole = first_step(8)
    assert whole[0] == pytest.approx(math.log(384), abs=0.2)
    assert first_step(2) == pytest.approx(whole, rel=1e-4)


@pytest.mark.parametrize("side", ["left", "right"])
@pytest.mark.parametrize("masked", [True, False])
@pytest.mark.parametrize(
    "collator", [SpanCorruptionCollator(64, 0.25, 4), PrefixLMCollator(64)], ids=["spans", "prefix"]
)
def test_collators_take_padded_examples_as_unpadded_ones(tok, collator, masked, side):
    texts = [*LEARNED, SENTENCES["eng_Latn"][0]]
    padded = [
        tok(text, padding="max_length", max_length=60, padding_side=side, return_attention_mask=masked)
        for text in texts
    ]
    batches = []
    for features in (padded, [tok(text) for text in texts]):
        torch.manual_seed(0)
        batches.append({key: value.tolist() for key, value in collator(features).items()})
    assert batches[0] == batches[1]
    assert 0 not in torch.tensor(batches[0]["labels"])


@pytest.mark.slow
def test_a_token_added_without_resizing_is_named(cli, learned, tok, tmp_path):
    folder = shutil.copytree(learned, tmp_path / "model")
    tok.add_tokens(["<x>"])
    tok.save_pretrained(folder)
    cli("generate", folder, "a <x>", fails="resize_token_embeddings")
    assert cli("generate", folder, "Hello").out == "Witaj\n"
    (tmp_path / "train.jsonl").write_text(json.dumps({"input": "a", "target": "<x>"}))
    arguments = ["--task", "pairs", "--data", tmp_path / "train.jsonl", "--output", tmp_path / "run"]
    cli("finetune", "--model", folder, *arguments, fails="resize_token_embeddings")
