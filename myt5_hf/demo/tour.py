"""Takes a few sentences through the tokenizer and an untrained model."""

from typing import Any

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

# Model-written, and not checked by speakers.
# Each means to say: "The children are reading books at school today."
SENTENCES = {
    "English": "The children are reading books at school today.",
    "Polish": "Dzieci czytają dzisiaj książki w szkole.",
    "Greek": "Τα παιδιά διαβάζουν βιβλία στο σχολείο σήμερα.",
    "Arabic": "يقرأ الأطفال الكتب في المدرسة اليوم.",
    "Hindi": "आज बच्चे स्कूल में किताबें पढ़ रहे हैं।",
    "Telugu": "ఈ రోజు పిల్లలు పాఠశాలలో పుస్తకాలు చదువుతున్నారు.",
    "Burmese": "ဒီနေ့ ကလေးတွေ ကျောင်းမှာ စာအုပ်ဖတ်နေကြတယ်။",
    "Japanese": "今日、子供たちは学校で本を読んでいます。",
}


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
