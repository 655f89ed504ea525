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
from torch.nn.attention import SDPBackend, sdpa_kernel
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from myt5_hf import create_model
from myt5_hf.benchmarks.gpu.card import GB, MEMORY_CASES, dropout_of, train_briefly
from myt5_hf.files.outputs import write_json
from myt5_hf.optimising.micro_batches import Lengths, MicroBatches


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
    with torch.device("meta"):
        model = create_model(size, "utf8", dropout_rate=dropout_of(plan))
    with FakeTensorMode(allow_non_fake_inputs=True), PeakMemory() as memory, sdpa_kernel(SDPBackend.MATH):
        for module in model.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                setattr(module, name, torch.nn.Parameter(torch.empty(parameter.shape)))
        train_briefly(model, plan, lengths)
    return memory.peak / GB


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path(__file__).parent / "results/memory-on-cards.json")
    output = parser.parse_args().output
    rows = []
    for case in MEMORY_CASES:
        plan, lengths = case.plan()
        rows.append(case.row(plan, lengths, peak_gb(case.size, plan, lengths)))
        print(rows[-1], flush=True)
    write_json(output, {"rows": rows}, force=True)


if __name__ == "__main__":
    main()
