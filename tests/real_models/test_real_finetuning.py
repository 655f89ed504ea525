"""LoRA on trained subword models, against plain transformers and peft."""

import json

import peft
import pytest
import sacrebleu
import torch
import transformers
from samples import settings_flags, write_json_lines

from myt5_hf import load_model

pytestmark = pytest.mark.slow

# Model-written. T5's vocabulary has no ẹ, ọ or ṣ of Yoruba, and no ħ or ġ of Maltese.
PAIRS = {"Thank you": "Ẹ ṣé", "The child": "Ọmọ", "Bread": "Ħobż", "Good morning": "Bonġu", "Water": "Ilma"}
PROMPT = "translate English to German: The house is wonderful."


@pytest.mark.parametrize("name", ["google-t5/t5-small", "google/flan-t5-small"])
def test_an_adapter_loads_and_generates_as_with_plain_peft(cli, real_model, tmp_path, name):
    base = real_model(name)
    adapter = tmp_path / "adapter"
    rows = [{"input": text, "target": target} for text, target in PAIRS.items()]
    for split in ("train", "validation"):
        write_json_lines(tmp_path / f"data/{split}.jsonl", rows)
    arguments = ["--task", "pairs", "--model", base, "--data", tmp_path / "data", "--output", adapter]
    settings = settings_flags(batch_size=5, optimiser__learning_rate=0.003)
    printed = cli("finetune", *arguments, "--lora", "--max-steps", 3, *settings, "--json")
    assert (adapter / "README.md").exists() and not (adapter / "model.safetensors").exists()

    tokenizer = transformers.AutoTokenizer.from_pretrained(base)
    plain = peft.PeftModel.from_pretrained(transformers.AutoModelForSeq2SeqLM.from_pretrained(base), adapter).eval()
    batch = tokenizer(list(PAIRS), text_target=list(PAIRS.values()), padding=True, return_tensors="pt")
    written = tokenizer.batch_decode(batch["labels"], skip_special_tokens=True)
    batch["labels"][batch["labels"] == tokenizer.pad_token_id] = -100
    with torch.no_grad():
        expected = plain(**batch)
        torch.testing.assert_close(load_model(adapter)(**batch).logits, expected.logits, atol=2e-3, rtol=0)
        with plain.disable_adapter():
            assert expected.loss < plain(**batch).loss - 0.1
    state = json.loads((adapter / "checkpoints/checkpoint-3/trainer_state.json").read_text())
    assert state["log_history"][-1]["eval_loss"] == pytest.approx(expected.loss.item(), rel=1e-4)

    ids = plain.generate(**tokenizer(PROMPT, return_tensors="pt"), max_new_tokens=16)
    text = tokenizer.decode(ids[0], skip_special_tokens=True)
    assert text and cli("generate", adapter, PROMPT, "--max-new-tokens", 16).out == text + "\n"

    results = json.loads(printed.out)
    best = sacrebleu.corpus_chrf(written, [list(PAIRS.values())]).score
    for key in ("unknown_tokens", "validation_unknown_tokens"):
        assert (results[key]["inputs"], results[key]["targets"]) == (0, 4)
        assert results[key]["best_score"] == pytest.approx(best)
    assert f"4 targets of 5 validation examples; the best chrf that remains is {best:.1f}" in printed.err
    assert "warning: this model's tokenizer lacks characters" in printed.err
