"""Lets a model that is being trained validate with our own decoder."""

import copy
from typing import TYPE_CHECKING

import torch

from myt5_hf.decoding.decoders import expect_slow_path
from myt5_hf.decoding.id_rows import generate_ids
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.model.batching import pad_rows
from myt5_hf.model.devices import avoid_faulty_attention

if TYPE_CHECKING:
    from transformers import PreTrainedModel


class ValidationModel:
    """A plain copy of a T5, made before training changes its layers.

    Our own decoder is much faster than `model.generate`, but only on a model that nothing has changed.

    Attributes:
        plain: It shares the trained model's parameters, and always computes in fp32.
    """

    def __init__(self, model: "PreTrainedModel") -> None:
        shared = {id(parameter): parameter for parameter in model.parameters()}
        self.plain = copy.deepcopy(model, shared).eval()
        expect_slow_path(self.plain)  # an adapter that is being trained cannot be merged
        avoid_faulty_attention(self.plain)

    def generate(self, input_ids: torch.Tensor, attention_mask: torch.Tensor, max_length: int) -> torch.Tensor:
        """Searches greedily. As in `model.generate`, each padded row begins with the start token."""
        config = self.plain.config
        rows = [ids[mask.bool()].tolist() for ids, mask in zip(input_ids.cpu(), attention_mask.cpu(), strict=True)]
        settings = GenerationSettings(max_new_tokens=max_length - 1, batch_size=len(rows))
        outputs = [[config.decoder_start_token_id, *ids] for ids in generate_ids(self.plain, rows, settings)]
        padded, _ = pad_rows(outputs, config.pad_token_id)
        return padded
