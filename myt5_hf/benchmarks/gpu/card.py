"""The card's own limits, and the memory that training really takes on it."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from transformers import PreTrainedModel

from myt5_hf.benchmarks.gpu.workload import Workload
from myt5_hf.benchmarks.timing import device_seconds
from myt5_hf.files.records import Record
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.model.creating import create_config, create_model
from myt5_hf.model.devices import peak_memory_mb, reset_peak_memory, without_cudnn_attention
from myt5_hf.model.out_of_memory import is_out_of_memory, release_memory
from myt5_hf.optimising.gpu_stacks import use_gpu_stacks
from myt5_hf.optimising.memory import MemoryNeeds
from myt5_hf.optimising.micro_batches import Lengths, MicroBatches, enable_gradient_checkpointing, fit_to_memory
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.pretraining.dry_run import widest_example
from myt5_hf.pretraining.objectives import create_objective
from myt5_hf.pretraining.recipe import load_pretraining_recipe

GB = 1e9
CUDA_CONTEXT_GB = 0.6
_REPEATS = 10


class MemoryCase(NamedTuple):
    """A run with its default settings, on a GPU of a given size."""

    job: str
    size: str
    card_gb: int
    half: bool

    def plan(self, most_tokens: int = 1024) -> tuple[MicroBatches, Lengths]:
        """How the run fits itself to that GPU, and its longest examples."""
        free = f"run.memory_gb={self.card_gb - CUDA_CONTEXT_GB}"
        if self.job == "fine-tuning":
            tuning = load_finetuning_recipe("pairs", [free])
            lengths = Lengths(min(tuning.max_input_tokens, most_tokens), min(tuning.max_target_tokens, most_tokens))
            needs = MemoryNeeds(create_config(self.size), tuning.optimiser.kind, self.half, bool(tuning.dropout))
            return fit_to_memory(tuning.run, tuning.run.micro_batch_size, needs, lengths, _ANY_GPU, ""), lengths
        recipe = load_pretraining_recipe("small", [free, f"objective.input_length={most_tokens}"])
        lengths = widest_example(create_objective(recipe.objective))
        needs = MemoryNeeds(create_config(self.size), recipe.optimiser.kind, self.half, bool(recipe.model.dropout))
        return fit_to_memory(recipe.run, recipe.run.micro_batch_size, needs, lengths, _ANY_GPU, ""), lengths

    def row(self, plan: MicroBatches, lengths: Lengths, peak_gb: float | None) -> Record:
        """The plan, with its estimate beside a peak that was measured."""
        assert plan.needs is not None
        size = plan.size(lengths)
        estimate = sum(plan.needs.fixed.values()) + plan.bytes_for(size, lengths, plan.checkpointing)
        return {
            "job": self.job,
            "size": self.size,
            "card_gb": self.card_gb,
            "precision": "bf16" if self.half else "fp32",
            "micro_batch_size": size,
            "gradient_checkpointing": plan.checkpointing,
            "estimated_gb": round(estimate / GB, 1),
            "peak_gb": None if peak_gb is None else round(peak_gb, 1),
        }


_ANY_GPU = torch.device("cuda")
MEMORY_CASES = (
    MemoryCase("fine-tuning", "small", 16, half=True),
    MemoryCase("fine-tuning", "small", 16, half=False),
    MemoryCase("fine-tuning", "large", 24, half=True),
    MemoryCase("pretraining", "small", 24, half=True),
)


def limits(workload: Workload) -> Iterator[Record]:
    """The rate of a large matrix product, and of a large copy within the device."""
    yield {"limit": f"matrix product in {workload.precision}, TFLOP/s", "value": product_rate(workload) / 1e12}
    source = torch.zeros(workload.copied_bytes, dtype=torch.uint8, device=workload.device)
    copy = torch.empty_like(source)
    seconds = device_seconds(lambda: copy.copy_(source), workload.device, _REPEATS)
    yield {"limit": "copy, GB/s read and written", "value": 2 * workload.copied_bytes / seconds / GB}


def product_rate(workload: Workload) -> float:
    """The operations per second of a large matrix product."""
    side = workload.matrix_side
    matrix = torch.randn(side, side, dtype=workload.dtype, device=workload.device)
    return 2 * side**3 / device_seconds(lambda: matrix @ matrix.T, workload.device, _REPEATS)


def memory(workload: Workload) -> Iterator[Record]:
    """Each case's peak, which is None if this card is too small for it. On a CPU it is the whole process's."""
    for case in MEMORY_CASES:
        if workload.device.type == "cpu":
            case = case._replace(size=workload.size)
        plan, lengths = case.plan(workload.most_tokens)
        release_memory()
        reset_peak_memory(workload.device)
        try:
            with workload.device:
                train_briefly(create_model(case.size, "utf8", dropout_rate=dropout_of(plan)), plan, lengths)
            peak_mb = peak_memory_mb(workload.device)
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise
            peak_mb = None
        yield case.row(plan, lengths, peak_mb and peak_mb / 1000)


def dropout_of(plan: MicroBatches) -> float:
    """Any rate takes the same memory."""
    return 0.1 if plan.needs and plan.needs.dropout else 0.0


@without_cudnn_attention()
def train_briefly(model: PreTrainedModel, plan: MicroBatches, lengths: Lengths) -> None:
    """Runs two passes, so that the second meets the first one's gradients, and an update."""
    assert plan.needs is not None
    if plan.checkpointing:
        enable_gradient_checkpointing(model)
    use_gpu_stacks(model)
    inputs = torch.ones(plan.size(lengths), lengths.inputs, dtype=torch.long, device=model.device)
    labels = torch.ones(plan.size(lengths), lengths.targets, dtype=torch.long, device=model.device)
    optimiser = OPTIMISERS[plan.needs.optimiser](model.parameters(), 1e-3)
    for _ in range(2):
        with torch.autocast(model.device.type, torch.bfloat16, enabled=plan.needs.half):
            loss = model(inputs, inputs, labels=labels, use_cache=False).loss
        loss.backward()
    optimiser.step()
