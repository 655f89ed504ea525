"""Takes a few sentences through the tokenizer and an untrained model."""

from typing import Any

from myt5_hf.benchmarks.sentences import SENTENCES
from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer


def round_trips(tokenizer: MyT5Tokenizer) -> list[dict[str, Any]]:
    """Encodes and decodes each sentence, and gives a row with its lengths."""
    rows = []
    for language, sentence in SENTENCES.items():
        ids = tokenizer.encode(sentence, add_special_tokens=False)
        decoded = tokenizer.decode(ids, errors="strict")
        row = {
            "language": language,
            "utf8_bytes": len(sentence.encode()),
            "myte_bytes": len(ids),
            "exact": decoded == sentence,
            "decoded": decoded,
        }
        rows.append(row)
    return rows


def untrained_pass(tokenizer: MyT5Tokenizer) -> dict[str, Any]:
    """Runs an untrained tiny model on the sentences as one batch. This needs torch."""
    import torch

    from myt5_hf.model.creating import create_model

    torch.manual_seed(0)
    model = create_model("tiny", tokenizer.codec).eval()
    batch = tokenizer(list(SENTENCES.values()), padding=True, return_tensors="pt")
    labels = batch.input_ids.masked_fill(batch.attention_mask == 0, IGNORED_LABEL)
    with torch.no_grad():
        output = model(**batch, labels=labels)
    return {
        "parameters": model.num_parameters(),
        "logits_shape": list(output.logits.shape),
        "loss": float(output.loss),
    }
