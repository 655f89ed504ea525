"""The peak memory of default training runs, once they have fitted themselves to a GPU of a given size.

No GPU is needed. The steps run on fake tensors, which have shapes and no values, and every allocation is counted.
Attention's weights are written out, which a GPU's own kernel avoids. The allocator's waste is not counted.
"""

import argparse
import weakref
from collections.abc import Callable
from pathlib import Path

import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves
from transformers.activations import NewGELUActivation

from myt5_hf import create_model
from myt5_hf.files.outputs import write_json
from myt5_hf.finetuning.recipe import load_finetuning_recipe
from myt5_hf.model.creating import create_config
from myt5_hf.optimising.memory import MemoryNeeds
from myt5_hf.optimising.micro_batches import Lengths, MicroBatches, enable_gradient_checkpointing, fit_to_memory
from myt5_hf.optimising.optimisers import OPTIMISERS
from myt5_hf.pretraining.dry_run import widest_example
from myt5_hf.pretraining.objectives import create_objective
from myt5_hf.pretraining.recipe import load_pretraining_recipe

GB = 1e9
CUDA_CONTEXT_GB = 0.6
# The job, the size, the GPU's memory in GB, and whether the GPU has bf16.
CASES = [
    ("fine-tuning", "small", 16, True),
    ("fine-tuning", "small", 16, False),
    ("fine-tuning", "large", 24, True),
    ("pretraining", "small", 24, True),
]


class PeakMemory(TorchDispatchMode):
    """Counts the bytes of all tensors that are alive."""

    def __init__(self) -> None:
        super().__init__()
        self.peak = 0
        self._live = 0
        self._known: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()

    def __torch_dispatch__(
        self, operation: Callable, _: object, args: tuple = (), kwargs: dict | None = None
    ) -> object:
        result = operation(*args, **kwargs or {})
        for tensor in filter(torch.is_tensor, tree_leaves(result)):
            self.count(tensor.untyped_storage())
        return result

    def count(self, storage: torch.UntypedStorage) -> None:
        if storage not in self._known:
            self._known.add(storage)
            self._add(storage.nbytes())
            weakref.finalize(storage, self._add, -storage.nbytes())

    def _add(self, size: int) -> None:
        self._live += size
        self.peak = max(self.peak, self._live)


def peak_gb(size: str, plan: MicroBatches, lengths: Lengths) -> float:
    """Runs two passes, so that the second meets the first one's gradients, and an update."""
    needs = plan.needs
    with torch.device("meta"):
        model = create_model(size, "utf8", dropout_rate=0.1 if needs.dropout else 0.0, attn_implementation="eager")
    for module in model.modules():
        if isinstance(module, NewGELUActivation):  # CUDA's autocast computes its cube in fp32
            module.register_forward_pre_hook(lambda _, inputs: inputs[0].float())
    if plan.checkpointing:
        enable_gradient_checkpointing(model)
    with FakeTensorMode(allow_non_fake_inputs=True), PeakMemory() as memory:
        for module in model.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                setattr(module, name, torch.nn.Parameter(torch.empty(parameter.shape)))
        inputs = torch.ones(plan.size(lengths), lengths.inputs, dtype=torch.long)
        labels = torch.ones(plan.size(lengths), lengths.targets, dtype=torch.long)
        optimiser = OPTIMISERS[needs.optimiser](model.parameters(), 1e-3)
        for _ in range(2):
            with torch.autocast("cpu", torch.bfloat16, enabled=needs.half):
                loss = model(inputs, inputs, labels=labels, use_cache=False).loss
            loss.backward()
        optimiser.step()
    return memory.peak / GB


def measure(job: str, size: str, card_gb: int, half: bool) -> dict[str, object]:
    free = [f"run.memory_gb={card_gb - CUDA_CONTEXT_GB}"]
    if job == "fine-tuning":
        recipe = load_finetuning_recipe("pairs", free)
        lengths = Lengths(recipe.max_input_tokens, recipe.max_target_tokens)
        dropout = recipe.dropout
    else:
        recipe = load_pretraining_recipe(size, free)
        lengths = widest_example(create_objective(recipe.objective))
        dropout = recipe.model.dropout
    needs = MemoryNeeds(create_config(size), recipe.optimiser.kind, half, bool(dropout))
    plan = fit_to_memory(recipe.run, recipe.run.micro_batch_size, needs, lengths, torch.device("cuda"), "")
    estimate = sum(needs.fixed.values()) + plan.bytes_for(plan.size(lengths), lengths, plan.checkpointing)
    return {
        "job": job,
        "size": size,
        "card_gb": card_gb,
        "precision": "bf16" if half else "fp32",
        "micro_batch_size": plan.size(lengths),
        "gradient_checkpointing": plan.checkpointing,
        "estimated_gb": round(estimate / GB, 1),
        "peak_gb": round(peak_gb(size, plan, lengths), 1),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/memory-on-cards.json")
    output = parser.parse_args().output
    rows = []
    for case in CASES:
        rows.append(measure(*case))
        print(rows[-1], flush=True)
    write_json(output, {"rows": rows}, force=True)


if __name__ == "__main__":
    main()
