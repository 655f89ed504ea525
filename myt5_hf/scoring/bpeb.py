"""Bits per English byte: a sentence's negative log-likelihood over the UTF-8 length of its English twin."""

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, pstdev
from typing import Any
from urllib.parse import quote

import numpy as np
import torch
from tqdm import tqdm

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL
from myt5_hf.codec.unicode_form import FormCheck, FormChoice, form_of, normalised
from myt5_hf.data.parallel import shared_lines, warn_of_missing
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import read_result, result_header
from myt5_hf.languages import paper_groups
from myt5_hf.model.adapters import learns_prompts, weights_digest
from myt5_hf.model.batching import decoder_inputs, length_batches, pad_rows
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.scoring.intervals import interval, resampled_sums

_MOST_PADDING = 0.1


def default_encoder_text(model: Any) -> str:
    """The paper's code gives the encoder one space; our prefix LMs were trained on an empty prefix."""
    return "" if read_record(model.config).get("objective") == "prefix_lm" else " "


@torch.inference_mode()
def sentence_losses(
    model: Any,
    codec: Codec,
    sentences: Sequence[str],
    encoder_text: str,
    batch_size: int = 64,
    batch_tokens: int = 2048,
) -> list[float]:
    """The negative log-likelihood, in nats, of each sentence and its eos."""
    rows = codec.encode_ids(sentences, (EOS_ID,))
    # The encoder's input is always the same, so it runs once.
    context_ids = torch.tensor(codec.encode_ids([encoder_text], (EOS_ID,)), device=model.device)
    context = model.get_encoder()(input_ids=context_ids)[0]
    losses = np.zeros(len(rows))
    for batch in length_batches([len(row) for row in rows], batch_size, batch_tokens, _MOST_PADDING):
        labels, _ = pad_rows([rows[index] for index in batch], IGNORED_LABEL, model.device)
        shifted = decoder_inputs(labels)
        if learns_prompts(model):
            logits = model(input_ids=context_ids.expand(len(batch), -1), decoder_input_ids=shifted).logits
        else:
            states = context.expand(len(batch), -1, -1)
            logits = model(encoder_outputs=(states,), decoder_input_ids=shifted, use_cache=False).logits
        each = torch.nn.functional.cross_entropy(logits.float().flatten(0, 1), labels.flatten(), reduction="none")
        losses[batch] = each.view(labels.shape).cpu().double().sum(dim=1).numpy()
    return losses.tolist()


def measure_bpeb(
    model: Any,
    codec: Codec,
    sentences: Mapping[str, Sequence[str]],
    english: Sequence[str],
    unit: str = "bits",
    encoder_text: str | None = None,
    cache: Path | None = None,
    *,
    normalise: FormChoice | None = None,
    **batching: int,
) -> dict[str, Any]:
    """With `cache`, each finished language is kept there, and a later call for the same model and text reuses it."""
    context = default_encoder_text(model) if encoder_text is None else encoder_text
    choice = choose_form(normalise, read_record(model.config))
    form = form_of(choice)
    context = normalised(context, form)
    all_sentences = (line for lines in sentences.values() for line in lines if line.strip())
    FormCheck(codec.encode, choice, "sentences").warn(all_sentences)
    kept = [index for index, line in enumerate(english) if line.strip()]
    if not kept:
        raise MyT5Error("the English file holds no text")
    divisors = np.array([len(line.encode()) + 1 for line in english]) * (math.log(2) if unit == "bits" else 1)
    inventory_key = f"{codec.maps.fingerprint} spelled" if codec.spelled else codec.maps.fingerprint
    model_key = cache and [*_model_key(model), inventory_key, context]
    languages, missing = {}, {}
    for language, all_lines in tqdm(sentences.items(), unit="language"):
        shared = shared_lines(language, all_lines, english)
        if len(shared) < len(kept):
            missing[language] = len(kept) - len(shared)
        # Like the divisors, this is the size of the text as given, so that models of different forms compare.
        utf8_bytes = sum(len(all_lines[index].encode()) for index in shared)
        lines = [normalised(all_lines[index], form) for index in shared]
        digest = hashlib.sha256(json.dumps([model_key, lines]).encode()).hexdigest()[:16]
        path = cache and cache / f"{quote(language, safe='')}-{digest}.json"
        if (losses := _cached(path, len(lines))) is None:
            losses = sentence_losses(model, codec, lines, context, **batching)
            if path:
                write_json(path, {**result_header("losses"), "nats": losses}, force=True)
        values = np.array(losses) / divisors[shared]
        languages[language] = {
            "bpeb": float(values.mean()),
            "interval": interval([total / len(values) for total in resampled_sums(values)]),
            "compression_pct": 100 * (1 - len(codec.encode_packed(lines)[0]) / max(utf8_bytes, 1)),
            "sentences": values.tolist(),
        }
    warn_of_missing(missing)
    means = {language: row["bpeb"] for language, row in languages.items()}
    return {
        **result_header("bpeb"),
        "model": without_paths(model.name_or_path, "model"),
        "encoding": codec.maps.name,
        "spelled": codec.spelled,
        "normalise": form,
        "unit": unit,
        "encoder_text": context,
        "dtype": str(model.dtype).removeprefix("torch."),
        "mean": fmean(means.values()),
        "spread": pstdev(means.values()),
        "groups": {group: fmean(means[name] for name in members) for group, members in paper_groups(means).items()},
        "missing": missing,
        "languages": languages,
    }


def _model_key(model: Any) -> list[Any]:
    """The same weights compute something else under another activation, scaling or bucketing."""
    config = {key: value for key, value in model.config.to_dict().items() if key != "_name_or_path"}
    return [weights_digest(model), json.dumps(config, sort_keys=True, default=str)]


def _cached(path: Path | None, count: int) -> list[float] | None:
    try:
        losses = read_result(path).get("nats") if path else None
    except MyT5Error:
        return None
    whole = isinstance(losses, list) and len(losses) == count and all(isinstance(loss, float) for loss in losses)
    return losses if whole else None
