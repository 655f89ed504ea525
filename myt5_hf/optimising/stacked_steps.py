"""Stacks of weights for the optimisers' steps on an accelerator, where starting a kernel is costly.

T5's weights have only a few shapes. Those of one shape are stacked and updated together, so the
number of kernels does not grow with the layers. The results differ only by rounding.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

# A stack has a few temporary copies, which must stay small beside the model.
_MOST_NUMBERS_IN_A_STACK = 1 << 25


def stacks(parameters: Sequence[torch.Tensor], states: Mapping[torch.Tensor, Any]) -> Iterator[list[torch.Tensor]]:
    """Groups the parameters that can be updated together."""
    alike = defaultdict(list)
    for parameter in parameters:
        alike[parameter.shape, parameter.dtype, parameter.device, states[parameter]["step"]].append(parameter)
    for group in alike.values():
        size = max(_MOST_NUMBERS_IN_A_STACK // group[0].numel(), 1)
        for start in range(0, len(group), size):
            yield group[start : start + size]


def update_averages(
    states: Sequence[dict[str, Any]], name: str, values: torch.Tensor, new_share: float
) -> torch.Tensor:
    """Moves each state's running average, which starts at zero, towards its value. Returns them stacked."""
    for state in states:
        if name not in state:
            state[name] = torch.zeros_like(values[0])
    averages = [state[name] for state in states]
    torch._foreach_lerp_(averages, values.unbind(), new_share)
    return torch.stack(averages)


def rms_of_each(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Gives the root mean squares of tensors of one shape, in a shape that can scale their stack."""
    norms = torch.stack(torch._foreach_norm(tensors))
    return norms.view(-1, *[1] * tensors[0].dim()) * tensors[0].numel() ** -0.5
