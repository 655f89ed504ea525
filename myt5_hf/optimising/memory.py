"""Estimates the memory that training a T5 needs, and finds out how much there is.

The estimates count attention's weights as if they were written out. That is true on a CPU, and too
much for a GPU's memory-efficient kernel. `evaluation/memory_on_cards.py` checks them.
"""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import psutil
import torch
from transformers import T5Config

from myt5_hf.model.untied_t5 import T5ForConditionalGeneration
from myt5_hf.optimising.optimisers import state_size

FP32_BYTES = 4
_HALF_BYTES = 2
_INDEX_BYTES = 8
# A container's limit and use, in versions 2 and 1 of Linux's control groups.
_CONTROL_GROUPS = (
    (Path("/sys/fs/cgroup"), "memory.max", "anon"),
    (Path("/sys/fs/cgroup/memory"), "memory.limit_in_bytes", "total_rss"),
)


@dataclass(frozen=True)
class MemoryNeeds:
    """What one process needs to train a model, in bytes."""

    config: T5Config
    optimiser: str
    half: bool
    """Whether it computes in bf16 or fp16."""
    dropout: bool
    lora_rank: int | None = None
    processes: int = 1
    is_sharded: bool = False

    @cached_property
    def shapes(self) -> list[torch.Size]:
        """The shapes of the model's weights."""
        with torch.device("meta"):  # which allocates nothing
            return [parameter.shape for parameter in T5ForConditionalGeneration(self.config).parameters()]

    @property
    def parameters(self) -> int:
        """The number of the model's weights."""
        return sum(shape.numel() for shape in self.shapes)

    @cached_property
    def fixed(self) -> dict[str, int]:
        """The memory that does not depend on the batch, by what it holds."""
        trained = self._trained_shapes()
        weights = FP32_BYTES * self.parameters
        gradients = FP32_BYTES * sum(shape.numel() for shape in trained)
        optimiser = FP32_BYTES * sum(state_size(self.optimiser, shape) for shape in trained)
        if self.is_sharded:  # gradients stay whole while they accumulate
            weights //= self.processes
            optimiser //= self.processes
        elif self.processes > 1:  # DDP sends them from a copy
            gradients *= 2
        if self.half:  # the computation keeps its own copy
            weights += _HALF_BYTES * self.parameters
        return {"weights": weights, "gradients": gradients, "optimiser": optimiser}

    def per_example(self, inputs: int, targets: int, checkpointing: bool) -> int:
        """The memory for each example of a micro-batch that is padded to these lengths."""
        kept = activation_bytes(self.config, inputs, targets, self.half, checkpointing, dropout=self.dropout)
        # The layer that is running also holds its attention scores, their mask and their gradient.
        scores = FP32_BYTES * self.config.num_heads * max(inputs, targets) ** 2
        return kept + 3 * scores

    def per_pass(self, inputs: int, targets: int) -> int:
        """The memory for the position biases and their gradients, which all examples share."""
        per_pair = _INDEX_BYTES + 2 * FP32_BYTES * self.config.num_heads
        return per_pair * (inputs**2 + targets**2)

    def _trained_shapes(self) -> list[torch.Size]:
        if self.lora_rank is None:
            return self.shapes
        matrices = [shape for shape in self.shapes if len(shape) == 2]
        return [torch.Size([side, self.lora_rank]) for shape in matrices for side in shape]


def activation_bytes(
    config: T5Config,
    inputs: int,
    targets: int,
    half: bool,
    checkpointing: bool,
    *,
    dropout: bool = False,
) -> int:
    """Estimates what one example keeps for the backward pass."""
    number_bytes = _HALF_BYTES if half else FP32_BYTES
    # These count bytes for one token.
    norm = (2 * FP32_BYTES + number_bytes) * config.d_model
    # transformers' GELU keeps four intermediate results.
    feed_forward = (3 * number_bytes + 4 * FP32_BYTES) * config.d_ff
    projection = number_bytes * config.num_heads * config.d_kv
    per_attended_token = FP32_BYTES * config.num_heads
    if dropout:  # it keeps its masks, and attention's weights a second time
        norm += number_bytes * config.d_model
        feed_forward += number_bytes * config.d_ff
        per_attended_token *= 3
    elif half:  # softmax gives fp32, and the next product keeps a converted copy
        per_attended_token += _HALF_BYTES * config.num_heads

    encoder_layer = inputs * (2 * norm + feed_forward + 4 * projection + inputs * per_attended_token)
    attention_weights = (inputs + targets) * per_attended_token
    decoder_layer = targets * (3 * norm + feed_forward + 6 * projection + attention_weights)
    decoder_layer += inputs * 2 * projection
    logits = 3 * FP32_BYTES * targets * config.vocab_size
    if checkpointing:  # each layer keeps only its input, and one layer at a time is computed again
        kept_tokens = config.num_layers * inputs + config.num_decoder_layers * targets
        return FP32_BYTES * config.d_model * kept_tokens + max(encoder_layer, decoder_layer, logits)
    return config.num_layers * encoder_layer + config.num_decoder_layers * decoder_layer + logits


def free_bytes(device: torch.device) -> int | None:
    """Gives the memory that this process can still take on a device, or None if the device does not tell."""
    if device.type == "cpu":
        return _free_on_host() // int(os.environ.get("LOCAL_WORLD_SIZE", 1))
    module = torch.get_device_module(device)
    if device.type == "mps":
        return module.recommended_max_memory() - module.current_allocated_memory()
    if not hasattr(module, "mem_get_info"):
        return None
    free, _ = module.mem_get_info(device)
    # What torch has set aside and does not use is free too.
    return free + module.memory_reserved(device) - module.memory_allocated(device)


def _free_on_host() -> int:
    """The machine's free memory, or less inside a container or a cluster's job."""
    free = psutil.virtual_memory().available
    for root, limit_file, used_key in _CONTROL_GROUPS:
        for group in _own_control_groups(root):
            try:
                limit = int((group / limit_file).read_text())
                statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
                free = min(free, limit - int(statistics[used_key]))
            except (OSError, ValueError, KeyError):  # there is no such group, or its limit is `max`
                continue
    return free


def _own_control_groups(root: Path) -> set[Path]:
    """Lists the groups that this process is in, and those above them, as each may set a limit."""
    groups = {root}
    listing = Path("/proc/self/cgroup")
    if listing.exists():
        for line in listing.read_text().splitlines():
            own = Path(line.split(":", 2)[-1].lstrip("/"))
            groups.update(root / group for group in (own, *own.parents))
    return groups
