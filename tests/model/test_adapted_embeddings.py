"""Each way in which peft can touch the embeddings, against transformers' class and peft's own loading."""

import copy

import peft
import pytest
import torch
import transformers
from safetensors.torch import load_file

from myt5_hf import load_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:Setting `save_embedding|Model has `tie_word")]

BATCH = {"input_ids": torch.tensor([[10, 11, 12, 1]]), "labels": torch.tensor([[11, 13, 14, 1]])}
TOKENS = [10, 11, 13]
WAYS = {
    "token list": {"trainable_token_indices": TOKENS},
    "tokens of shared": {"trainable_token_indices": {"shared": TOKENS}},
    "tokens of each stack": {"trainable_token_indices": {"embed_tokens": TOKENS}},
    "tokens of the head": {"trainable_token_indices": {"lm_head": TOKENS}},
    "lora on each stack": {"target_modules": ["embed_tokens"]},
    "lora on the encoder": {"target_modules": ["encoder.embed_tokens"]},
    "lora on all": {"target_modules": ["shared", "embed_tokens", "lm_head"]},
    "dora on each stack": {"target_modules": ["embed_tokens"], "use_dora": True},
    "copies for each stack": {"modules_to_save": ["embed_tokens", "lm_head"]},
    "a copy of shared": {"modules_to_save": ["shared"]},
}


def adapted(model, way):
    """The model with an adapter whose weights depend only on their names."""
    config = peft.LoraConfig(task_type="SEQ_2_SEQ_LM", r=2, **{"target_modules": ["q"], **copy.deepcopy(WAYS[way])})
    model = peft.get_peft_model(model, config).eval()
    for name, parameter in model.named_parameters():
        if parameter.requires_grad:
            torch.manual_seed(sum(name.encode()))
            parameter.data = 0.1 * torch.randn_like(parameter)
    return model


def last_states(model):
    """They come before the head, which transformers' class adapts with the embeddings, and ours never does."""
    return model(**BATCH, output_hidden_states=True).decoder_hidden_states[-1]


def stock_model(folder):
    model = transformers.T5ForConditionalGeneration.from_pretrained(folder)
    model.config.tie_word_embeddings = True  # as transformers reads every T5's config
    return model


@pytest.mark.parametrize("way", WAYS)
def test_it_trains_what_it_trains_with_transformers_class(checkpoint, way):
    trained = []
    models = [adapted(load(checkpoint), way) for load in (load_model, stock_model)]
    for model in models:
        model(**BATCH).loss.backward()
        trained.append({name for name, weight in model.named_parameters() if weight.grad is not None})
    assert trained[0] == trained[1]
    torch.testing.assert_close(*map(last_states, models))


@pytest.mark.parametrize("way", WAYS)
def test_loading_merging_and_saving_keep_the_logits(checkpoint, tmp_path, way):
    model = adapted(load_model(checkpoint), way)
    model.save_pretrained(tmp_path / "adapter")
    merged = load_model(tmp_path / "adapter")
    merged.save_pretrained(tmp_path / "merged")
    by_peft = peft.PeftModel.from_pretrained(load_model(checkpoint), tmp_path / "adapter")
    for loaded in (by_peft, merged, load_model(tmp_path / "merged")):
        torch.testing.assert_close(loaded.eval()(**BATCH).logits, model(**BATCH).logits, atol=1e-4, rtol=1e-4)


def test_an_adapter_of_tokens_is_saved_once_and_leaves_the_embeddings_shared(checkpoint, tmp_path):
    adapted(load_model(checkpoint), "token list").save_pretrained(tmp_path)
    assert sum("trainable_tokens" in name for name in load_file(tmp_path / "adapter_model.safetensors")) == 1
    assert load_model(tmp_path).stacks_with_own_embeddings() == []


def test_an_adapter_that_would_train_nothing_is_warned_of(checkpoint):
    with pytest.warns(UserWarning, match="an adapter on `shared` has no effect"):
        adapted(load_model(checkpoint), "a copy of shared")


def test_merging_into_a_tied_t5_leaves_its_head_alone(tmp_path):
    config = transformers.T5Config(vocab_size=32, d_model=16, d_ff=16, d_kv=8, num_layers=1, decoder_start_token_id=0)
    transformers.T5ForConditionalGeneration(config).save_pretrained(tmp_path / "t5")
    model = adapted(load_model(tmp_path / "t5"), "lora on each stack")
    model.save_pretrained(tmp_path / "adapter")
    torch.testing.assert_close(
        load_model(tmp_path / "adapter")(**BATCH).logits, model(**BATCH).logits, atol=1e-4, rtol=0
    )
