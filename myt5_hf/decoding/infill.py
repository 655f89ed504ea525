"""Fills `<extra_id_N>` gaps with whichever sentinels a checkpoint was trained on."""

import re
from typing import Any, NamedTuple

import torch

from myt5_hf.codec.layout import EOS_ID, SENTINEL_IDS
from myt5_hf.codec.unicode_form import form_of, normalised, output_form
from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import generate_ids
from myt5_hf.errors import MyT5Error
from myt5_hf.model.checkpoint import choose_form, read_record
from myt5_hf.tokenizer.plain import require_codec

_GAP = re.compile(r"<extra_id_\d+>")


class Infilled(NamedTuple):
    text: str
    fills: list[str]


class _SentinelsInOrder:
    """The output starts with the first sentinel, and cannot end before each gap has had its own."""

    def __init__(self, sentinels: range, gaps: int) -> None:
        self.sentinels, self.gaps = sentinels, gaps

    def __call__(self, input_ids: torch.Tensor, scores: torch.Tensor) -> torch.Tensor:
        banned = torch.zeros_like(scores, dtype=torch.bool)
        for row, ids in zip(banned, input_ids.tolist(), strict=True):
            seen = sum(token_id in self.sentinels for token_id in ids)
            row[list(self.sentinels) if seen else slice(None)] = True
            row[EOS_ID] = seen < self.gaps
            row[list(self.sentinels[seen : min(seen, self.gaps) + 1])] = False
        return scores.masked_fill(banned, -torch.inf)


def infill(model: Any, tokenizer: Any, text: str, max_new_tokens: int = 189, **settings: Any) -> Infilled:
    """Gaps are numbered by their order in `text`. A checkpoint that records no sentinels has the released ones."""
    if "export" in read_record(model.config):
        raise MyT5Error("filling gaps needs PyTorch weights, and this is an export")
    record, codec = read_record(model.config), require_codec(tokenizer)
    if record.get("objective") == "prefix_lm" and "sentinels" not in record:
        raise MyT5Error("this checkpoint was trained as a prefix LM and knows no sentinels; use `myt5 generate`")
    sentinels = SENTINEL_IDS[record.get("sentinels", "bytes")]
    pieces = _GAP.split(text)
    if not 1 <= (gaps := len(pieces) - 1) <= len(sentinels):
        raise MyT5Error(f"the text needs 1 to {len(sentinels)} gaps such as <extra_id_0>, and has {gaps}")
    ends = [*sentinels[:gaps], EOS_ID]
    form = form_of(choose_form(settings.pop("normalise", None), record))
    encoded = codec.encode_ids(normalised(piece, form) for piece in pieces)
    ids = [token_id for piece, end in zip(encoded, ends, strict=True) for token_id in (*piece, end)]

    chosen = GenerationSettings(max_new_tokens=max_new_tokens, **settings)
    processors: list[Any] = [_SentinelsInOrder(sentinels, gaps)]
    if chosen.constrained:
        processors.append(ValidCodesLogitsProcessor(tokenizer, max_new_tokens, sentinels))
    spans: list[list[int]] = []
    for token_id in generate_ids(model, [ids], chosen, processors)[0]:
        if token_id in sentinels:
            spans.append([])
        else:
            spans[-1].append(token_id)
    fills = [tokenizer.decode(span, skip_special_tokens=True) for span in (spans + [[]] * gaps)[:gaps]]
    whole = "".join(piece + fill for piece, fill in zip(pieces, [*fills, ""], strict=True))
    returned_form = output_form(form)
    return Infilled(normalised(whole, returned_form), [normalised(fill, returned_form) for fill in fills])
