"""What the benchmark runs: the real sizes on a GPU, and on a CPU only enough to show that each part works."""

from dataclasses import dataclass
from itertools import cycle, islice

import torch

from myt5_hf.benchmarks.sentences import SENTENCES
from myt5_hf.model.devices import choose_dtype


@dataclass(frozen=True)
class Workload:
    """The defaults are for a GPU."""

    device: torch.device
    flores: str | None = None
    compiles: bool = True
    """Whether training is also timed with `torch.compile`, which needs a C compiler."""
    size: str = "small"
    inference_sizes: tuple[str, ...] = ("small", "base", "large")
    most_tokens: int = 1024
    """The length of a pretraining input."""
    batch_size: int = 64
    steps: int = 12
    """The training steps in one timing."""
    new_tokens: int = 128
    rounds: int = 3
    matrix_side: int = 8192
    copied_bytes: int = 1 << 30

    @classmethod
    def on(cls, device: torch.device, flores: str | None = None, compiles: bool | None = None) -> "Workload":
        """The workload that suits this device. By default it compiles only on CUDA."""
        if compiles is None:
            compiles = device.type == "cuda"
        if device.type != "cpu":
            return cls(device, flores, compiles)
        return cls(
            device,
            flores,
            compiles,
            size="tiny",
            inference_sizes=("tiny",),
            most_tokens=64,
            batch_size=4,
            steps=2,
            new_tokens=6,
            rounds=1,
            matrix_side=256,
            copied_bytes=1 << 24,
        )

    @property
    def dtype(self) -> torch.dtype:
        """What speeds are measured in: bf16 where the hardware has it."""
        return choose_dtype("auto", self.device)

    @property
    def precision(self) -> str:
        """The same, as a setting."""
        return "bf16" if self.dtype == torch.bfloat16 else "fp32"


def texts(count: int, most_sentences: int = 1) -> list[str]:
    """Different texts in several languages, of one sentence or more."""
    sentences = islice(cycle(SENTENCES.values()), count)
    return [f"{number} {sentence * (1 + number % most_sentences)}" for number, sentence in enumerate(sentences)]
