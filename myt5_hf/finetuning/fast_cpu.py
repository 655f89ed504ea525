"""Sets a narrow T5 up to train and validate fast on a CPU."""

import copy
from typing import TYPE_CHECKING

import torch

from myt5_hf.decoding.decoders import expect_slow_path
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import generate_ids
from myt5_hf.model.batching import pad_rows
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.packed_stacks import pack_stacks

if TYPE_CHECKING:
    from transformers import PreTrainedModel


class FastCpuModel:
    """Gives a model the fast layers, and keeps a plain one with the same weights for validation.

    Our own decoder is much faster than `model.generate`, but only on a model that nothing has changed.

    Attributes:
        plain: It shares the trained model's parameters, and always computes in fp32.
        is_packed: Whether training skips padding, for which it needs `decoder_attention_mask`.
    """

    def __init__(self, model: "PreTrainedModel", recomputes_activations: bool) -> None:
        shared = {id(parameter): parameter for parameter in model.parameters()}
        self.plain = copy.deepcopy(model, shared).eval()
        expect_slow_path(self.plain)  # an adapter that is being trained cannot be merged
        fuse_layers(model)
        # Gradient checkpointing wraps the blocks, which the packed stacks do not call.
        self.is_packed = not recomputes_activations
        if self.is_packed:
            pack_stacks(model)

    def generate(self, input_ids: torch.Tensor, attention_mask: torch.Tensor, max_length: int) -> torch.Tensor:
        """Searches greedily. As in `model.generate`, each padded row begins with the start token."""
        config = self.plain.config
        rows = [ids[mask.bool()].tolist() for ids, mask in zip(input_ids, attention_mask, strict=True)]
        settings = GenerationSettings(max_new_tokens=max_length - 1, batch_size=len(rows))
        outputs = [[config.decoder_start_token_id, *ids] for ids in generate_ids(self.plain, rows, settings)]
        padded, _ = pad_rows(outputs, config.pad_token_id)
        return padded
