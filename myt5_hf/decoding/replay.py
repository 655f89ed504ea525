"""Records a decoder's step as a CUDA graph, and replays it for each token.

On a GPU a step is a few hundred tiny kernels, and starting them takes far longer than running them.
A graph starts them all at once. But it holds the shapes and the addresses of its tensors, so those
live in a `Workspace`, which outlasts the batch and has a graph for each shape that it has met.
"""

from __future__ import annotations

import math
import threading
import warnings
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from myt5_hf.model.out_of_memory import is_out_of_memory

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# From a matrix of integers to logits. It may write to the workspace, if doing so twice changes nothing.
Step = Callable[[Tensor], Tensor]

# The second use has other inputs, and so shows whether the first ones have become part of the recording.
_CHECKED_USES = 2
# A replay runs the kernels of the eager step, so this share of the largest logit is far above rounding.
_TOLERANCE = 0.02

_this_thread = threading.local()


def workspace_of(model: PreTrainedModel) -> Workspace:
    """The model's workspace in this thread. It starts again if the weights have moved."""
    workspaces = vars(_this_thread).setdefault("workspaces", WeakKeyDictionary())
    addresses = [(weight.data_ptr(), weight.dtype, weight.shape) for weight in model.parameters()]
    if model not in workspaces or workspaces[model].addresses != addresses:
        workspaces[model] = Workspace(model.device, model.dtype, addresses)
    return workspaces[model]


def record_cuda_graph(step: Step, inputs: Tensor, pool: object) -> Callable[[], Tensor]:
    """Gives a function that runs the step on whatever `inputs` then holds. Graphs of one pool share their memory."""
    with torch.cuda.device(inputs.device):
        # Libraries set themselves up on their first use in a stream, which must not be recorded.
        stream = _recording_stream(inputs.device)
        stream.wait_stream(torch.cuda.current_stream())
        with torch.cuda.stream(stream):
            step(inputs)
        torch.cuda.current_stream().wait_stream(stream)
        graph = torch.cuda.CUDAGraph()
        with torch.cuda.graph(graph, pool=pool, stream=stream, capture_error_mode="thread_local"):
            logits = step(inputs)

    def replay() -> Tensor:
        graph.replay()
        return logits.clone()

    return replay


def _recording_stream(device: torch.device) -> torch.cuda.Stream:
    """One for each thread, as cuBLAS keeps megabytes for every stream that it has seen."""
    streams = vars(_this_thread).setdefault("streams", {})
    if device not in streams:
        streams[device] = torch.cuda.Stream(device)
    return streams[device]


RECORDERS = {"cuda": record_cuda_graph}
"""By the type of device. On any other, each step runs eagerly, in the same few shapes."""


@dataclass
class _Recording:
    inputs: Tensor
    replay: Callable[[], Tensor]
    uses: int = 0


class Workspace:
    """The tensors that one model's steps read and write, and the recordings of those steps."""

    def __init__(self, device: torch.device, dtype: torch.dtype, addresses: object) -> None:
        self.device = device
        self.dtype = dtype
        self.addresses = addresses
        self.record = RECORDERS.get(device.type)
        self._memory: dict[Hashable, Tensor] = {}
        self._forget_recordings()

    def tensor(self, name: Hashable, shape: Sequence[int]) -> Tensor:
        """A tensor with any content. Those of one name share their memory, so only the largest counts."""
        size = math.prod(shape)
        if name not in self._memory or len(self._memory[name]) < size:
            self._forget_recordings()
            self._memory.pop(name, None)  # freed first, so that both need not fit
            self._memory[name] = torch.empty(size, dtype=self.dtype, device=self.device)
        return self._memory[name][:size].view(shape)

    def joined(self, layers: Sequence[torch.nn.Linear]) -> Tensor:
        """A fresh copy of these layers' weights as one matrix, for one product in place of several."""
        weights = [layer.weight.detach() for layer in layers]
        if len(weights) == 1:
            return weights[0]
        shape = (sum(map(len, weights)), weights[0].shape[1])
        return torch.cat(weights, out=self.tensor(weights[0].data_ptr(), shape))

    def run(self, step: Step, inputs: Tensor, shapes: Hashable) -> Tensor:
        """Runs a step on inputs from the host. `shapes` must tell it from every step with other shapes."""
        key = (inputs.shape, shapes)
        if self.record and key not in self.recordings:
            self._try_recording(key, step, inputs.to(self.device, copy=True))
        if key not in self.recordings:
            return step(inputs.to(self.device))

        recording = self.recordings[key]
        recording.inputs.copy_(inputs)
        logits = recording.replay()
        recording.uses += 1
        if recording.uses > _CHECKED_USES:
            return logits
        eager_logits = step(recording.inputs)
        if not (logits - eager_logits).abs().max() <= _TOLERANCE * eager_logits.abs().max():  # NaN fails too
            self._give_up("its logits differ from those of the eager step")
        return eager_logits

    def _try_recording(self, key: Hashable, step: Step, inputs: Tensor) -> None:
        assert self.record is not None
        try:
            self.recordings[key] = _Recording(inputs, self.record(step, inputs, self._pool))
        except RuntimeError as error:
            if is_out_of_memory(error):
                self._forget_recordings()
                raise
            self._give_up(str(error).partition("\n")[0])

    def _give_up(self, reason: str) -> None:
        self.record = None
        self._forget_recordings()
        message = f"the decoder's step cannot be replayed as a graph here ({reason}), so the slower eager step is used"
        warnings.warn(message, stacklevel=1)

    def _forget_recordings(self) -> None:
        self.recordings: dict[Hashable, _Recording] = {}
        # A pool ends with its last graph, and cannot be used again.
        self._pool = torch.cuda.graph_pool_handle() if self.device.type == "cuda" else None
