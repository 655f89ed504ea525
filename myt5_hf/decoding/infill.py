"""Fills the `<extra_id_N>` gaps in a text, as a model learns to in span corruption.

The model reads the text with a sentinel in each gap, and writes each sentinel followed by its fill.
Which ids are the sentinels depends on the checkpoint. MyT5, ByT5 and subword models are all served.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch

from myt5_hf.codec.layout import SENTINEL_IDS
from myt5_hf.codec.unicode_form import form_of, normalised, output_form
from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
from myt5_hf.decoding.cuts import CutOutputs
from myt5_hf.decoding.id_rows import generate_ids
from myt5_hf.decoding.lengths import check_lengths
from myt5_hf.decoding.processors import Processor
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.stops import settled_text
from myt5_hf.decoding.texts import GAP
from myt5_hf.errors import MyT5Error, check_keys
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.tokenizer.plain import codec_of

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase


TARGET_LENGTH = 189
"""That of the targets in pretraining."""


class Infilled(NamedTuple):
    """The result of `infill`.

    Example:
        >>> len(myt5_hf.infill(model, tokenizer, "one <extra_id_0> three <extra_id_1>").fills)
        2
    """

    text: str
    """The text with its gaps filled."""
    fills: list[str]
    """What stands in each gap."""


def infill(
    model: PreTrainedModel,
    tokenizer: PreTrainedTokenizerBase,
    text: str,
    max_new_tokens: int = TARGET_LENGTH,
    **settings: object,
) -> Infilled:
    """Fills the gaps in a text with a pretrained model, as `myt5 infill` does.

    Args:
        model: A model that has learned span corruption, from `load_model`.
        tokenizer: The model's tokenizer.
        text: A text with gaps such as `<extra_id_0>`. They count by their order, whatever their numbers are.
        max_new_tokens: The most tokens for all fills together.
        settings: Other `GenerationSettings`, but none that needs a whole text: stop strings, banned words, pieces, a
            prefix, a restriction or several outputs.

    Example:
        >>> myt5_hf.infill(model, tokenizer, "one <extra_id_0> three").text.startswith("one ")
        True
    """
    check_keys(settings, GenerationSettings)
    given: dict[str, Any] = settings
    record = read_record(model.config)
    sentinels = _sentinels_of(record, tokenizer)
    form = form_of(choose_form(given.pop("normalise", None), record))
    chosen = GenerationSettings(max_new_tokens=max_new_tokens, **given)

    pieces = GAP.split(text)
    gaps = len(pieces) - 1
    if not 1 <= gaps <= len(sentinels):
        raise MyT5Error(f"the text needs 1 to {len(sentinels)} gaps such as <extra_id_0>, and has {gaps}")
    input_ids = _input_ids(tokenizer, [normalised(piece, form) for piece in pieces], sentinels)
    check_lengths(model, [input_ids], chosen, [0], can_chunk=False)

    processors: list[Processor] = [_SentinelsInOrder(sentinels, gaps, tokenizer.eos_token_id)]
    if chosen.constrained and codec_of(tokenizer):
        processors.append(ValidCodesLogitsProcessor(tokenizer, sentinels=sentinels))
    output_ids = generate_ids(model, [input_ids], chosen, processors)[0]

    spans = _split_at_sentinels(output_ids, sentinels)
    fills = [tokenizer.decode(span, skip_special_tokens=True) for span in spans[:gaps]]
    last_fill_is_closed = len(spans) > gaps
    if len(output_ids) == max_new_tokens and not last_fill_is_closed:
        fills[-1] = settled_text(tokenizer, spans[-1], in_nfc=bool(form))
        CutOutputs(total=1, cut=1).warn(max_new_tokens)
    fills += [""] * (gaps - len(fills))

    whole = "".join(piece + fill for piece, fill in zip(pieces, [*fills, ""], strict=True))
    returned_form = output_form(form)
    fills = [normalised(fill, returned_form) for fill in fills]
    return Infilled(normalised(whole, returned_form), fills)


def _sentinels_of(record: dict[str, Any], tokenizer: PreTrainedTokenizerBase) -> Sequence[int]:
    """The sentinels' ids, in order. A byte model that records none has those of the released models."""
    if "export" in record:
        raise MyT5Error("filling gaps needs PyTorch weights, and this is an export")
    if record.get("objective") == "prefix_lm" and "sentinels" not in record:
        raise MyT5Error("this checkpoint was trained as a prefix LM and knows no sentinels; use `myt5 generate`")
    if record.get("objective") == "repair":
        raise MyT5Error("this checkpoint was trained to write whole texts, and not their gaps; use `myt5 generate`")
    if codec_of(tokenizer):
        return SENTINEL_IDS[record.get("sentinels", "bytes")]
    return _subword_sentinels(tokenizer)


def _subword_sentinels(tokenizer: PreTrainedTokenizerBase) -> list[int]:
    vocabulary = tokenizer.get_vocab()
    # mT5 was trained on sentinels that are SentencePiece pieces, with the mark of a word's start.
    mark = "▁" if "▁<extra_id_0>" in vocabulary else ""
    names = (f"{mark}<extra_id_{number}>" for number in itertools.count())
    sentinels = [vocabulary[name] for name in itertools.takewhile(vocabulary.__contains__, names)]
    if not sentinels:
        raise MyT5Error(f"{tokenizer.name_or_path} has no token <extra_id_0>, so it cannot fill gaps")
    return sentinels


def _input_ids(tokenizer: PreTrainedTokenizerBase, pieces: list[str], sentinels: Sequence[int]) -> list[int]:
    """The pieces' ids, with a sentinel between each two and an eos at the end."""
    if codec := codec_of(tokenizer):
        encoded = codec.encode_ids(pieces)
    else:
        # A sentinel stands for whole subwords, and these bring their spaces along.
        stripped = [piece.strip() for piece in pieces]
        encoded = tokenizer(stripped, add_special_tokens=False, split_special_tokens=True).input_ids
    ends = [*sentinels[: len(pieces) - 1], tokenizer.eos_token_id]
    ids = []
    for piece_ids, end in zip(encoded, ends, strict=True):
        ids += [*piece_ids, end]
    return ids


def _split_at_sentinels(ids: list[int], sentinels: Sequence[int]) -> list[list[int]]:
    """The ids after each sentinel. The output starts with one."""
    spans: list[list[int]] = []
    for token_id in ids:
        if token_id in sentinels:
            spans.append([])
        else:
            spans[-1].append(token_id)
    return spans


class _SentinelsInOrder:
    """A logits processor: the output starts with a sentinel, and has one for each gap, in order."""

    def __init__(self, sentinels: Sequence[int], gaps: int, eos_id: int) -> None:
        self.sentinels = list(sentinels)
        self.gaps = gaps
        self.eos_id = eos_id
        self._is_sentinel = frozenset(sentinels).__contains__

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        banned = torch.zeros_like(scores, dtype=torch.bool)
        for mask, ids in zip(banned, input_ids.tolist(), strict=True):
            seen = sum(map(self._is_sentinel, ids))
            if seen:
                mask[self.sentinels] = True
            else:
                mask[:] = True
            mask[self.eos_id] = seen < self.gaps
            # One more sentinel than there are gaps may close the last fill.
            if seen <= self.gaps and seen < len(self.sentinels):
                mask[self.sentinels[seen]] = False
        return scores.masked_fill(banned, -torch.inf)
