"""Fine-tuning reads its data, learns, resumes, and serves the baselines too."""

import csv
import json
import shutil
import sys

import numpy as np
import pytest
import sentencepiece
import torch
import transformers
from samples import ALL_SENTENCES, SENTENCES, largest_difference, settings_flags, write_json_lines

from myt5_hf import load_model
from myt5_hf.data.columns import Example
from myt5_hf.data.text_lists import read_split
from myt5_hf.finetuning.features import encode_examples, training_order
from myt5_hf.finetuning.recipe import FinetuningRecipe, load_finetuning_recipe

PAIRS = [{"input": text, "target": text.split()[0]} for text in ALL_SENTENCES]
CHECKPOINTING = settings_flags(run__gradient_checkpointing=True)
QUICK = ["--recipe", "tiny", *settings_flags(batch_size=4, run__validate_every_steps=2, dropout=0.1)]


@pytest.fixture
def pairs(tmp_path):
    for split in ("train", "validation", "test"):
        write_json_lines(tmp_path / f"data/translation/{split}/en2de.jsonl", PAIRS[:8])
        write_json_lines(tmp_path / f"data/translation/{split}/en2te.jsonl", PAIRS[8:])
    return tmp_path / "data"


@pytest.mark.parametrize("split", ["train", "validation", "test"])
@pytest.mark.slow
def test_conll_files_equal_the_same_data_as_json_lines(reference, split):
    conll = read_split("ner", reference / "tasks/masakhaner_conll", split)
    json_lines = read_split("ner", reference / "tasks", split, ["am", "bbj"])
    assert (conll["amh"], conll["bbj"]) == (json_lines["am"], json_lines["bbj"])


def test_layouts_and_inputs(tmp_path):
    write_json_lines(tmp_path / "qa/test/sw.jsonl", [{"question": "Q", "title": "T", "context": "C", "target": "A"}])
    assert read_split("qa_in_lang", tmp_path / "qa", "test") == {"sw": [("question: Q title: T context: C", "A")]}
    (tmp_path / "ner/hau").mkdir(parents=True)
    (tmp_path / "ner/hau/dev.txt").write_text("Amina B-PER\nBello I-PER\nta O\nKano I-LOC\n\nBa O\n")
    expected = [("Amina Bello ta Kano", "PER: Amina Bello $$ LOC: Kano"), ("Ba", "")]
    assert read_split("ner", tmp_path, "validation") == {"hau": expected}
    for name, delimiter in (("train.csv", ","), ("test.tsv", "\t")):
        with open(tmp_path / name, "w", newline="", encoding="utf-8-sig") as file:
            csv.writer(file, delimiter=delimiter).writerows([("Target", "input"), ("a, b", 'say "é"')])
        assert read_split("pairs", tmp_path, name[:-4])["default"] == [('say "é"', "a, b")]


@pytest.mark.parametrize(
    ("task", "batch", "steps"),
    [("qa_in_lang", 64, 6500), ("ner", 128, 6000), ("semantic_parsing", 64, 1000), ("translation", 64, 10000)],
)
def test_the_papers_recipes(task, batch, steps):
    recipe = load_finetuning_recipe(task)
    assert (recipe.batch_size, recipe.steps, recipe.dropout, recipe.optimiser.learning_rate) == (
        batch,
        steps,
        0.1,
        1e-3,
    )


def test_languages_mix_equally_and_batches_are_of_similar_length(tok):
    examples = {"big": [Example("x" * (i % 100), "") for i in range(900)], "small": [Example("y" * 50, "")] * 10}
    recipe = FinetuningRecipe("pairs", steps=32, batch_size=8)
    encoded = encode_examples(examples, tok, recipe)
    order = training_order(encoded, recipe)
    assert sum(encoded.languages[index] == "small" for index in order) == 128
    lengths = np.array([len(encoded.features[index]["input_ids"]) for index in order]).reshape(32, 8)
    assert lengths.sum() / (8 * lengths.max(axis=1).sum()) > 0.9


@pytest.mark.slow
def test_a_tiny_model_learns_32_real_examples(cli, reference, checkpoint, tmp_path):
    for language, examples in read_split("semantic_parsing", reference / "tasks", "train", ["de", "hi"]).items():
        chosen = sorted(dict(examples).items(), key=lambda pair: len("".join(pair).encode()))[10:170:10]
        for split in ("train", "test"):
            write_json_lines(tmp_path / f"data/{split}/{language}.jsonl", [Example(*pair)._asdict() for pair in chosen])
    common = ["--task", "semantic_parsing", "--data", tmp_path / "data"]
    cli(
        "finetune", *common, "--model", checkpoint, "--output", tmp_path / "run", "--recipe", "tiny", "--max-steps", 300
    )
    result = json.loads(cli("evaluate", *common, "--model", tmp_path / "run", "--json").out)
    assert sum(row["examples"] for row in result["languages"]) == 32
    assert result["score"] >= 95


@pytest.mark.slow
def test_finetune_resume_and_evaluate(cli, checkpoint, pairs, tmp_path):
    def finetune(output, *more, **expected):
        arguments = ["--model", checkpoint, "--data", pairs, "--output", output, "--max-steps", 5, *QUICK, *more]
        return cli(
            "finetune", "--task", "translation", "--set", "max_input_tokens=80", "--json", *arguments, **expected
        )

    whole, broken = tmp_path / "whole", tmp_path / "broken"
    output = finetune(whole)
    result = json.loads(output.out)
    assert f"truncated: {result['truncated_inputs']} inputs to 80" in output.err and result["truncated_inputs"] > 0
    best = whole / f"checkpoints/checkpoint-{result['best_step']}"
    assert largest_difference(whole, best) == 0
    config = json.loads((whole / "config.json").read_text())
    assert not config["tie_word_embeddings"] and config["myt5_hf"]["finetuning"]["target_language_prefix"]
    finetune(whole, fails="pass --resume")
    finetune(whole, "--resume", "--set", "seed=1", fails="seed: was 0, is 1")

    shutil.copytree(whole / "checkpoints", broken / "checkpoints")
    (broken / "checkpoints/checkpoint-5/trainer_state.json").write_text("{")  # killed while saving
    finetune(broken, "--resume")
    assert largest_difference(whole / "checkpoints/checkpoint-5", broken / "checkpoints/checkpoint-5") == 0
    assert largest_difference(whole, broken) == 0

    arguments = ["--task", "translation", "--model", whole, "--data", pairs, "--max-new-tokens", 9, "--json"]
    scores = json.loads(cli("evaluate", *arguments, "--predictions", tmp_path / "out").out)
    german, telugu = scores["languages"]
    assert scores["score"] == pytest.approx((german["score"] + telugu["score"]) / 2)
    assert (german["resource"], scores["low_resource_score"]) == ("high", telugu["score"])
    files = [
        "--gold",
        pairs / "translation/test/en2te.jsonl",
        "--predictions",
        tmp_path / "out/translation/test/en2te.jsonl",
    ]
    assert json.loads(cli("score", "--task", "translation", *files, "--json").out)["score"] == telugu["score"]


@pytest.mark.slow
@pytest.mark.parametrize("family", ["byt5", "mt5"])
def test_baselines_come_from_the_same_code(cli, parallel_folder, tmp_path, monkeypatch, family):
    base = tmp_path / family
    if family == "byt5":
        cli("init", base, "--size", "tiny", "--byte-maps", "utf8")
    else:
        # As the published folder: a SentencePiece model, no tokenizer.json, and no tokenizer class in its settings.
        base.mkdir()
        ids = {"pad_id": 0, "eos_id": 1, "unk_id": 2, "bos_id": -1}
        with open(base / "spiece.model", "wb") as file:
            sentencepiece.SentencePieceTrainer.train(
                sentence_iterator=iter(ALL_SENTENCES), model_writer=file, vocab_size=110, character_coverage=1.0, **ids
            )
        specials = {"eos_token": "</s>", "unk_token": "<unk>", "pad_token": "<pad>"}
        (base / "special_tokens_map.json").write_text(json.dumps(specials))
        (base / "tokenizer_config.json").write_text(json.dumps(specials | {"extra_ids": 0}))
        shape = {"vocab_size": 122, "d_model": 32, "d_ff": 32, "num_layers": 1, "num_decoder_layers": 1}
        config = transformers.MT5Config(tokenizer_class="T5Tokenizer", **shape)
        model = transformers.MT5ForConditionalGeneration(config)
        model.lm_head.weight = torch.nn.Parameter(torch.randn_like(model.lm_head.weight) / 10)
        model.save_pretrained(base)
    # Until a model has learned something, any output would pass for right.
    learned = {"Kenya": "is warm", "We": "are walking"}
    data = write_json_lines(tmp_path / "en2te.jsonl", [Example(*pair)._asdict() for pair in learned.items()])
    common = ["--task", "translation", "--data", data]
    training = ["--recipe", "tiny", "--max-steps", 60, "--set", "batch_size=2", *CHECKPOINTING]
    cli("finetune", *common, "--model", base, "--output", tmp_path / "run", *training)
    model = load_model(tmp_path / "run")
    model.tie_weights()
    assert not torch.equal(model.lm_head.weight, model.shared.weight)
    scores = json.loads(cli("evaluate", *common, "--model", tmp_path / "run", "--json").out)
    assert scores["low_resource_score"] == 100
    assert cli("generate", tmp_path / "run", "Kenya").out == "is warm\n"
    assert cli("generate", tmp_path / "run", "We", "--sample", "--temperature", 0.05).out == "are walking\n"
    if family == "mt5":
        parity = json.loads(cli("parity", "--flores", parallel_folder, "--compare", base, "--json").out)
        pieces = sentencepiece.SentencePieceProcessor(str(base / "spiece.model")).encode(SENTENCES["pol_Latn"])
        assert parity["languages"]["pol_Latn"]["mt5"]["length"] == sum(map(len, pieces)) / 3
        (base / "spiece.model").write_text("version https://git-lfs.github.com/spec/v1")
        cli("generate", base, "Kenya", fails="is not a SentencePiece model")
        monkeypatch.setitem(sys.modules, "sentencepiece", None)
        cli("generate", base, "Kenya", fails='pip install "myt5-hf[subwords]"')


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["load_model", "auto", "lora"])
def test_plain_seq2seq_trainer(checkpoint, tmp_path, kind):
    import peft

    tokenizer = transformers.AutoTokenizer.from_pretrained(checkpoint)
    data = [dict(tokenizer(text, text_target=text[:9])) for text in SENTENCES["ell_Grek"] + SENTENCES["eng_Latn"]]

    def trainer(steps):
        model = (
            transformers.AutoModelForSeq2SeqLM.from_pretrained(checkpoint) if kind == "auto" else load_model(checkpoint)
        )
        if kind == "lora":
            model = peft.get_peft_model(model, peft.LoraConfig(task_type="SEQ_2_SEQ_LM", target_modules=["q", "v"]))
        model.generation_config.max_length = 30
        options = {"max_steps": steps, "save_steps": 2, "learning_rate": 1e-3, "predict_with_generate": True}
        return transformers.Seq2SeqTrainer(
            model,
            transformers.Seq2SeqTrainingArguments(tmp_path, use_cpu=True, **options),
            transformers.DataCollatorForSeq2Seq(tokenizer, model),
            data,
            data,
            tokenizer,
            compute_metrics=lambda output: {"first": tokenizer.batch_decode(output.label_ids, True)[3] == "Hello wor"},
        )

    first = trainer(2)
    before = first.evaluate()["eval_loss"]
    first.train()
    resumed = trainer(4)
    assert resumed.train(resume_from_checkpoint=True).global_step == 4
    metrics = resumed.evaluate()
    assert metrics["eval_first"] and metrics["eval_loss"] < before
    resumed.save_model(tmp_path / "final")
    loaded = (
        peft.PeftModel.from_pretrained(load_model(checkpoint), tmp_path / "final")
        if kind == "lora"
        else load_model(tmp_path / "final")
    )
    batch = resumed.data_collator(data)
    torch.testing.assert_close(loaded.eval()(**batch).logits, resumed.model.eval()(**batch).logits)
    assert not torch.equal(loaded.lm_head.weight, loaded.shared.weight)
