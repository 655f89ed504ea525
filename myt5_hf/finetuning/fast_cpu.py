"""Sets a narrow T5 up to train and validate fast on a CPU."""

from typing import TYPE_CHECKING

from myt5_hf.finetuning.validation_model import ValidationModel
from myt5_hf.optimising.fused_layers import fuse_layers
from myt5_hf.optimising.packed_stacks import pack_stacks

if TYPE_CHECKING:
    from transformers import PreTrainedModel


class FastCpuModel(ValidationModel):
    """Gives a model the fast layers, and keeps a plain one with the same weights for validation.

    Attributes:
        is_packed: Whether training skips padding, for which it needs `decoder_attention_mask`.
    """

    def __init__(self, model: "PreTrainedModel", recomputes_activations: bool) -> None:
        super().__init__(model)
        fuse_layers(model)
        # Gradient checkpointing wraps the blocks, which the packed stacks do not call.
        self.is_packed = not recomputes_activations
        if self.is_packed:
            pack_stacks(model)
