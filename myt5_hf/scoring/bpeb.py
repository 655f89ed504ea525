"""Bits per English byte (BPEB), a loss that is comparable across languages and encodings.

A sentence's negative log-likelihood is divided by the UTF-8 length of its English translation.
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from statistics import fmean, pstdev
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

import numpy as np
import torch
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import EOS_ID, IGNORED_LABEL
from myt5_hf.codec.unicode_form import FormCheck, FormChoice, form_of, normalised
from myt5_hf.data.parallel import shared_lines, warn_of_missing
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import read_result, result_header
from myt5_hf.languages import paper_groups
from myt5_hf.model.adapters import learns_prompts, weights_digest
from myt5_hf.model.batching import decoder_inputs, length_batches, pad_rows
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.model.devices import without_cudnn_attention
from myt5_hf.scoring.intervals import interval, resampled_sums

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# The share of a batch that may be padding.
_MOST_PADDING = 0.1


def measure_bpeb(
    model: PreTrainedModel,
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
    """Measures each language's BPEB, and gives the result of `myt5 bpeb`.

    Each finished language is kept in the folder `cache`, for later calls with the same model
    and text. `batching` goes to `sentence_losses`.
    """
    choice = choose_form(normalise, read_record(model.config))
    form = form_of(choice)
    if encoder_text is None:
        encoder_text = default_encoder_text(model)
    encoder_text = normalised(encoder_text, form)
    all_sentences = (line for lines in sentences.values() for line in lines if line.strip())
    FormCheck(codec.encode, choice, "sentences").warn(all_sentences)

    english_count = sum(1 for line in english if line.strip())
    if not english_count:
        raise MyT5Error("the English file holds no text")
    divisors = np.array([len(line.encode()) + 1 for line in english], float)  # with the eos
    if unit == "bits":
        divisors *= math.log(2)  # the losses are in nats

    losses = _CachedLosses(model, codec, encoder_text, cache, batching)
    languages = {}
    missing = {}
    for language, all_lines in progress_bar(sentences.items(), unit="language"):
        shared = shared_lines(language, all_lines, english)
        if len(shared) < english_count:
            missing[language] = english_count - len(shared)
        given = [all_lines[index] for index in shared]
        converted = [normalised(line, form) for line in given]
        values = np.array(losses.of(language, converted)) / divisors[shared]
        languages[language] = _language_figures(values, codec, given, converted)
    warn_of_missing(missing)

    means = {language: figures["bpeb"] for language, figures in languages.items()}
    groups = {}
    for group, members in paper_groups(means).items():
        groups[group] = fmean(means[language] for language in members)
    return {
        **result_header("bpeb"),
        "model": without_paths(model.name_or_path, "model"),
        "encoding": codec.maps.name,
        "spelled": codec.spelled,
        "normalise": form,
        "unit": unit,
        "encoder_text": encoder_text,
        "dtype": str(model.dtype).removeprefix("torch."),
        "mean": fmean(means.values()),
        "spread": pstdev(means.values()),
        "groups": groups,
        "missing": missing,
        "languages": languages,
    }


def default_encoder_text(model: PreTrainedModel) -> str:
    """Chooses what the encoder reads while the decoder scores a sentence.

    The paper's code gives it one space. Our prefix LMs were trained on an empty prefix.
    """
    if read_record(model.config).get("objective") == "prefix_lm":
        return ""
    return " "


@torch.inference_mode()
@without_cudnn_attention()
def sentence_losses(
    model: PreTrainedModel,
    codec: Codec,
    sentences: Sequence[str],
    encoder_text: str,
    batch_size: int = 64,
    batch_tokens: int = 2048,
) -> list[float]:
    """Computes the negative log-likelihood, in nats, of each sentence with its eos."""
    rows = codec.encode_ids(sentences, (EOS_ID,))
    # The encoder's input is always the same, so it runs once.
    context_ids = torch.tensor(codec.encode_ids([encoder_text], (EOS_ID,)), device=model.device)
    context = model.get_encoder()(input_ids=context_ids)[0]
    losses = np.zeros(len(rows))
    lengths = [len(row) for row in rows]
    for batch in length_batches(lengths, batch_size, batch_tokens, _MOST_PADDING):
        labels, _ = pad_rows([rows[index] for index in batch], IGNORED_LABEL, model.device)
        shifted = decoder_inputs(labels)
        if learns_prompts(model):  # peft adds the prompt in its own `forward`, which needs the ids
            output = model(input_ids=context_ids.expand(len(batch), -1), decoder_input_ids=shifted)
        else:
            states = context.expand(len(batch), -1, -1)
            output = model(encoder_outputs=(states,), decoder_input_ids=shifted, use_cache=False)
        logits = output.logits.float().flatten(0, 1)
        per_token = torch.nn.functional.cross_entropy(logits, labels.flatten(), reduction="none")
        losses[batch] = per_token.view(labels.shape).cpu().double().sum(dim=1).numpy()
    return losses.tolist()


def _language_figures(
    values: NDArray,
    codec: Codec,
    given: Sequence[str],
    converted: Sequence[str],
) -> dict[str, Any]:
    # Like the divisors, this is the size of the text as given, so that all Unicode forms compare.
    utf8_bytes = sum(len(line.encode()) for line in given)
    encoded, _ = codec.encode_packed(converted)
    return {
        "bpeb": float(values.mean()),
        "interval": interval([total / len(values) for total in resampled_sums(values)]),
        "compression_pct": 100 * (1 - len(encoded) / max(utf8_bytes, 1)),
        "sentences": values.tolist(),
    }


class _CachedLosses:
    """`sentence_losses` for one model, with a file for each language if there is a folder."""

    def __init__(
        self,
        model: PreTrainedModel,
        codec: Codec,
        encoder_text: str,
        folder: Path | None,
        batching: Mapping[str, int],
    ) -> None:
        self._model = model
        self._codec = codec
        self._encoder_text = encoder_text
        self._folder = folder
        self._batching = batching
        self._model_key = self._describe_model() if folder else None

    def of(self, language: str, lines: list[str]) -> list[float]:
        """Reads the losses of these lines, or computes and stores them."""
        if self._folder is None:
            return self._compute(lines)
        digest = hashlib.sha256(json.dumps([self._model_key, lines]).encode()).hexdigest()[:16]
        path = self._folder / f"{quote(language, safe='')}-{digest}.json"
        losses = _read_losses(path, len(lines))
        if losses is None:
            losses = self._compute(lines)
            write_json(path, {**result_header("losses"), "nats": losses}, force=True)
        return losses

    def _compute(self, lines: list[str]) -> list[float]:
        return sentence_losses(self._model, self._codec, lines, self._encoder_text, **self._batching)

    def _describe_model(self) -> list[str]:
        """All that the losses depend on, except the text."""
        # The same weights compute something else under another activation, scaling or bucketing.
        config = self._model.config.to_dict()
        config.pop("_name_or_path", None)
        inventory = self._codec.maps.fingerprint
        if self._codec.spelled:
            inventory += " spelled"
        config_text = json.dumps(config, sort_keys=True, default=str)
        return [weights_digest(self._model), config_text, inventory, self._encoder_text]


def _read_losses(path: Path, count: int) -> list[float] | None:
    """The losses in a cache file, or None if it is missing or damaged."""
    try:
        losses = read_result(path).get("nats")
    except MyT5Error:
        return None
    if not isinstance(losses, list) or len(losses) != count:
        return None
    if not all(isinstance(loss, float) for loss in losses):
        return None
    return losses
