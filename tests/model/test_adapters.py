"""peft's adapters, made by peft itself and by `myt5 finetune --lora`."""

import json
import shutil

import peft
import pytest
import torch
from samples import LEARNED, largest_difference, learned_loss, settings_flags, write_json_lines
from transformers import AutoModelForSeq2SeqLM

from myt5_hf import MyT5Error, generate, load_model

pytestmark = pytest.mark.slow

SEQ2SEQ = {"task_type": "SEQ_2_SEQ_LM"}


def disturbed(model, config):
    torch.manual_seed(0)
    adapted = peft.get_peft_model(model, config).eval()
    for parameter in adapted.parameters():
        if parameter.requires_grad:
            parameter.data += 0.02 * torch.randn_like(parameter)
    return adapted


@pytest.mark.filterwarnings("ignore:Setting `save_embedding_layers`")
def test_an_added_token_and_lora_come_back_through_peft_and_through_us(cli, learned, tok, tmp_path):
    model = load_model(learned)
    tok.add_tokens(["<x>"])
    model.resize_token_embeddings(len(tok))
    adapted = disturbed(model, peft.LoraConfig(target_modules=["q", "v"], **SEQ2SEQ))
    adapted.save_pretrained(tmp_path)
    tok.save_pretrained(tmp_path)
    expected = learned_loss(adapted, tok)
    assert expected < 1
    for loaded in (peft.AutoPeftModelForSeq2SeqLM.from_pretrained(tmp_path), load_model(tmp_path)):
        loaded.tie_weights()
        assert learned_loss(loaded, tok) == pytest.approx(expected, rel=1e-4)
    assert json.loads(cli("generate", tmp_path, "<x>", "--json").out)["prediction"] == generate(
        adapted, tok, "<x>", max_new_tokens=512
    )


def test_trained_embeddings_survive_merging_saving_and_more_training(cli, learned, tok, tmp_path):
    config = peft.LoraConfig(target_modules=["q", "v"], modules_to_save=["embed_tokens", "lm_head"], **SEQ2SEQ)
    adapted = disturbed(load_model(learned), config)
    expected = pytest.approx(learned_loss(adapted, tok), rel=1e-4)
    adapted.save_pretrained(tmp_path / "adapter")
    merged = adapted.merge_and_unload()
    merged.tie_weights()
    merged.save_pretrained(tmp_path / "merged")
    tok.save_pretrained(tmp_path / "merged")
    for name in ("adapter", "merged"):
        assert learned_loss(load_model(tmp_path / name), tok) == expected
    data = write_json_lines(tmp_path / "train.jsonl", [{"input": "a", "target": "b"}])
    arguments = [
        "--task",
        "pairs",
        "--data",
        data,
        "--max-steps",
        1,
        *settings_flags(batch_size=1, optimiser__learning_rate=1e-9),
    ]
    cli("finetune", "--model", tmp_path / "merged", "--output", tmp_path / "run", *arguments)
    assert largest_difference(tmp_path / "merged", tmp_path / "run") < 1e-6


@pytest.mark.parametrize("kind", [peft.PrefixTuningConfig, peft.PromptTuningConfig])
@pytest.mark.parametrize("beams", [1, 2])
def test_learned_prompts_generate_as_in_peft(cli, learned, tok, parallel_folder, tmp_path, kind, beams):
    adapted = disturbed(load_model(learned), kind(num_virtual_tokens=8, **SEQ2SEQ))
    options = {"max_new_tokens": 12, "num_beams": beams}
    ids = adapted.generate(**tok(list(LEARNED), padding=True, return_tensors="pt"), **options)
    expected = tok.batch_decode(ids, skip_special_tokens=True)
    assert generate(adapted, tok, list(LEARNED), constrained=False, **options) == expected
    adapted.save_pretrained(tmp_path)
    flags = ["--max-new-tokens", 12, "--num-beams", beams, "--unconstrained", "--json"]
    assert json.loads(cli("generate", tmp_path, "Hello", *flags).out)["prediction"] == expected[2]
    bpeb = [
        json.loads(cli("bpeb", "--model", m, "--flores", parallel_folder, "--json").out) for m in (learned, tmp_path)
    ]
    assert bpeb[0]["mean"] != bpeb[1]["mean"]


def test_finetune_makes_an_adapter_that_every_command_takes(
    cli, learned, tok, corpus, parallel_folder, tmp_path, monkeypatch
):
    base, run = shutil.copytree(learned, tmp_path / "base"), tmp_path / "run"
    pairs = [{"input": "Hello", "target": "Dzień"}, {"input": "Thank you", "target": "Witaj"}]
    for split in ("train", "validation", "test"):
        write_json_lines(tmp_path / f"data/{split}.jsonl", pairs)
    data = ["--task", "pairs", "--data", tmp_path / "data"]
    quick = [
        "--recipe",
        "tiny",
        *settings_flags(batch_size=2, run__validate_every_steps=20, optimiser__learning_rate=0.005),
    ]
    monkeypatch.chdir(tmp_path)
    training = ["finetune", *data, *quick, "--model", "base", "--max-steps", 40]
    cli(*training, "--lora", "--output", run)
    assert not (run / "model.safetensors").exists() and "peft adapter for base" in (run / "README.md").read_text()

    shutil.copytree(run / "checkpoints", tmp_path / "cut/checkpoints", ignore=shutil.ignore_patterns("checkpoint-40"))
    cli(*training, "--resume", "--output", tmp_path / "cut", fails="lora: was {")
    cli(*training, "--lora", "--resume", "--output", tmp_path / "cut")
    assert (tmp_path / "cut/adapter_model.safetensors").read_bytes() == (run / "adapter_model.safetensors").read_bytes()

    monkeypatch.chdir(parallel_folder)
    assert json.loads(cli("evaluate", *data, "--model", run, "--json").out)["score"] == 100
    assert cli("generate", run, "Hello").out == "Dzień\n"
    expected = pytest.approx(learned_loss(load_model(run), tok), rel=1e-4)
    for load in (peft.AutoPeftModelForSeq2SeqLM.from_pretrained, AutoModelForSeq2SeqLM.from_pretrained):
        assert learned_loss(load(run), tok) == expected
    assert "adapter_model.safetensors" in cli("push", run, "someone/adapter", "--dry-run").out
    assert tok.fingerprint in cli("inventory", "show", run).out
    cli("infill", run, "a <extra_id_0>", "--max-new-tokens", 3)
    cli("finetune", *data, *quick, "--model", run, "--max-steps", 1, "--output", tmp_path / "further")
    assert cli("generate", tmp_path / "further", "Hello").out == "Dzień\n"
    cli(
        "pretrain",
        "--recipe",
        "debug",
        "--data",
        corpus,
        "--init-from",
        run,
        "--max-steps",
        1,
        "--output",
        tmp_path / "p",
    )

    cli("init", base, "--size", "tiny", "--byte-maps", learned, "--force")
    with pytest.raises(MyT5Error, match="trained on other weights"):
        load_model(run)
    shutil.rmtree(base)
    cli("generate", run, "Hello", fails="if it has moved, set base_model_name_or_path")
