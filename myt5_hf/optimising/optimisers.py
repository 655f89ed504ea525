"""Adafactor and AdamW, both with steps in proportion to the size of each tensor.

The order of the operations here fixes the rounding. Keep it, so that a run that an earlier
release began still ends with the same weights.

On a GPU, starting a kernel is costly. T5's weights have only a few shapes, so those of one shape are stacked
and updated together. The results differ only by rounding.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import torch

from myt5_hf.model.devices import choose_dtype

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# A tensor that starts at zero must still move.
_SMALLEST_SCALE = 1e-3
_SMALLEST_FACTORED_SIDE = 128
_ADAFACTOR_DECAY_EXPONENT = -0.8
_ADAFACTOR_EPSILON = 1e-30
_ADAM_MEAN_DECAY = 0.9
_ADAM_SQUARES_DECAY = 0.999
_ADAM_EPSILON = 1e-8
_MUON_MEAN_DECAY = 0.95
# About the root mean square of Adam's directions, so that both take the same rates.
_MUON_RMS = 0.2
_NEWTON_SCHULZ_STEPS = 5
_NEWTON_SCHULZ_COEFFICIENTS = (3.4445, -4.7750, 2.0315)

# What an optimiser keeps for one parameter: the step count, and tensors. Checkpoints store its keys.
_State = dict[str, Any]
# Some parameters, under `params`, and the options for them.
_Group = dict[str, Any]

# A stack has a few temporary copies, which must stay small beside the model.
_MOST_NUMBERS_IN_A_STACK = 1 << 25


class _RelativeOptimiser(torch.optim.Optimizer):
    """Steps in proportion to each tensor's RMS, which T5's initialisation varies a hundredfold.

    LoRA turns `relative` off: half of its matrices start at zero, and would hardly move.
    """

    def __init__(
        self,
        parameters: Iterable[torch.Tensor] | Iterable[_Group],
        lr: float,
        weight_decay: float = 0.0,
        relative: bool = True,
    ) -> None:
        super().__init__(parameters, {"lr": lr, "weight_decay": weight_decay})
        self.relative = relative

    def direction(self, gradient: torch.Tensor, state: _State) -> torch.Tensor:
        """Updates a parameter's state, and returns its step before any scaling."""
        raise NotImplementedError

    def directions(self, gradients: torch.Tensor, states: list[_State]) -> torch.Tensor:
        """Does the same for a stack of gradients, whose states are at the same step."""
        raise NotImplementedError

    @torch.no_grad()
    def step(self, closure: None = None) -> None:
        """Updates every parameter that has a gradient."""
        for group in self.param_groups:
            stackable = []
            for parameter in group["params"]:
                if parameter.grad is None:
                    continue
                state = self.state[parameter]
                state["step"] = int(state.get("step", 0)) + 1
                if _gains_from_stacking(parameter):
                    stackable.append(parameter)
                else:
                    self._update(parameter, group)
            for stack in _stacks(stackable, self.state):
                self._update_stack(stack, group)

    def _update(self, parameter: torch.Tensor, group: _Group) -> None:
        rate = group["lr"]
        weight_decay = group["weight_decay"]
        update = self.direction(parameter.grad, self.state[parameter])
        if self.relative:
            update.mul_(_rms(parameter).clamp(min=_SMALLEST_SCALE))
        if weight_decay:
            parameter.mul_(1 - rate * weight_decay)
        parameter.sub_(update, alpha=rate)

    def _update_stack(self, parameters: list[torch.Tensor], group: _Group) -> None:
        rate = group["lr"]
        weight_decay = group["weight_decay"]
        gradients = torch.stack([parameter.grad for parameter in parameters])
        updates = self._directions_in(group, gradients, [self.state[parameter] for parameter in parameters])
        if self.relative:
            updates.mul_(_rms_of_each(parameters).clamp(min=_SMALLEST_SCALE))
        if weight_decay:
            torch._foreach_mul_(parameters, 1 - rate * weight_decay)
        torch._foreach_sub_(parameters, updates.unbind(), alpha=rate)

    def _directions_in(self, group: _Group, gradients: torch.Tensor, states: list[_State]) -> torch.Tensor:
        return self.directions(gradients, states)


class Adafactor(_RelativeOptimiser):
    """Adafactor with T5X's settings: decay 1 - step^-0.8, no momentum, updates clipped to RMS 1.

    It factors the second moments only of matrices of at least 128 in both dimensions. The
    Adafactors of torch and transformers factor every matrix, the small position biases too.
    """

    def direction(self, gradient: torch.Tensor, state: _State) -> torch.Tensor:
        """Divides the gradient by the root of its running mean square."""
        squares = gradient.square().add_(_ADAFACTOR_EPSILON)
        if _is_factored(gradient.shape):
            rows = _update_average(state, "rows", _mean(squares, 1))
            columns = _update_average(state, "columns", _mean(squares, 0))
            update = gradient * (rows / rows.mean()).rsqrt() * columns.rsqrt()
        else:
            update = gradient * _update_average(state, "squares", squares).rsqrt()
        return update.div_(_rms(update).clamp(min=1.0))

    def directions(self, gradients: torch.Tensor, states: list[_State]) -> torch.Tensor:
        """Does the same for a stack of gradients."""
        new_share = states[0]["step"] ** _ADAFACTOR_DECAY_EXPONENT
        squares = gradients.square().add_(_ADAFACTOR_EPSILON)
        if _is_factored(gradients.shape[1:]):
            rows = _update_averages(states, "rows", squares.mean(2, keepdim=True), new_share)
            columns = _update_averages(states, "columns", squares.mean(1, keepdim=True), new_share)
            updates = gradients.mul_((rows / rows.mean(1, keepdim=True)).rsqrt()).mul_(columns.rsqrt())
        else:
            updates = gradients.mul_(_update_averages(states, "squares", squares, new_share).rsqrt_())
        return updates.div_(_rms_of_each(updates.unbind()).clamp(min=1.0))


class ScaledAdamW(_RelativeOptimiser):
    """AdamW with Adafactor's parameter scaling, as nanoT5 proposes; plain AdamW diverges on T5."""

    def direction(self, gradient: torch.Tensor, state: _State) -> torch.Tensor:
        """Divides the gradient's running mean by the root of its running mean square."""
        step = state["step"]
        if step == 1:
            state["mean"] = torch.zeros_like(gradient)
            state["squares"] = torch.zeros_like(gradient)
        state["mean"].lerp_(gradient, 1 - _ADAM_MEAN_DECAY)
        state["squares"].lerp_(gradient.square(), 1 - _ADAM_SQUARES_DECAY)
        return _adam_direction(state["mean"], state["squares"], step)

    def directions(self, gradients: torch.Tensor, states: list[_State]) -> torch.Tensor:
        """Does the same for a stack of gradients."""
        means = _update_averages(states, "mean", gradients, 1 - _ADAM_MEAN_DECAY)
        squares = _update_averages(states, "squares", gradients.square_(), 1 - _ADAM_SQUARES_DECAY)
        return _adam_direction(means, squares, states[0]["step"])


class Muon(ScaledAdamW):
    """Muon (Jordan et al., 2024) for matrices, unless their group is marked as not `orthogonal`.

    The rest is for `ScaledAdamW`. torch's own Muon cannot scale a step by its tensor's size, which T5 needs.
    """

    def _update(self, parameter: torch.Tensor, group: _Group) -> None:
        if group.get("orthogonal", parameter.ndim == 2):
            self._update_stack([parameter], group)
        else:
            super()._update(parameter, group)

    def _directions_in(self, group: _Group, gradients: torch.Tensor, states: list[_State]) -> torch.Tensor:
        """Gives all singular values of each gradient's running mean about the same size."""
        if not group.get("orthogonal", gradients.ndim == 3):
            return self.directions(gradients, states)
        means = _update_averages(states, "mean", gradients, 1 - _MUON_MEAN_DECAY)
        ahead = means.lerp_(gradients, 1 - _MUON_MEAN_DECAY)  # Nesterov's momentum
        return _orthogonalised(ahead).mul_(_MUON_RMS * max(gradients.shape[1:]) ** 0.5)


OPTIMISERS = {"adafactor": Adafactor, "adamw_scaled": ScaledAdamW, "muon": Muon}


def parameter_groups(kind: str, model: "PreTrainedModel", weight_decay: float) -> list[_Group]:
    """A model's parameters as this optimiser takes them. Muon is only for the matrices inside the blocks."""
    if kind != "muon":
        return [{"params": list(model.parameters()), "weight_decay": weight_decay}]
    head = model.get_output_embeddings()
    linear_layers = [module for module in model.modules() if isinstance(module, torch.nn.Linear)]
    matrices = {layer.weight: None for layer in linear_layers if layer is not head}
    others = [parameter for parameter in model.parameters() if parameter not in matrices]
    return [
        {"params": list(matrices), "orthogonal": True, "weight_decay": weight_decay},
        {"params": others, "orthogonal": False, "weight_decay": 0.0},
    ]


def state_size(kind: str, shape: torch.Size) -> int:
    """Counts the numbers that an optimiser keeps for a parameter of this shape."""
    if kind == "adamw_scaled":
        return 2 * shape.numel()
    if kind == "muon":
        return shape.numel() if _is_factored(shape) else 2 * shape.numel()
    if _is_factored(shape):
        return sum(shape)
    return shape.numel()


def _gains_from_stacking(parameter: torch.Tensor) -> bool:
    """A CPU has no kernels to start, and FSDP's shards cannot be stacked."""
    return parameter.device.type != "cpu" and not hasattr(parameter, "placements")


def _adam_direction(mean: torch.Tensor, squares: torch.Tensor, step: int) -> torch.Tensor:
    # Both averages started at zero, and these divisions remove that bias.
    mean = mean / (1 - _ADAM_MEAN_DECAY**step)
    squares = squares / (1 - _ADAM_SQUARES_DECAY**step)
    return mean.div_(squares.sqrt_().add_(_ADAM_EPSILON))


def _orthogonalised(matrices: torch.Tensor) -> torch.Tensor:
    """Moves the singular values of a stack of matrices near 1, by a Newton-Schulz iteration."""
    if matrices.shape[1] > matrices.shape[2]:  # the products are then smaller
        return _orthogonalised(matrices.mT).mT
    linear, cubic, quintic = _NEWTON_SCHULZ_COEFFICIENTS
    norms = torch.linalg.matrix_norm(matrices, keepdim=True).clamp(min=_ADAM_EPSILON)
    result = (matrices / norms).to(choose_dtype("auto", matrices.device))
    for _ in range(_NEWTON_SCHULZ_STEPS):
        gram = result @ result.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        result = torch.baddbmm(result, factor, result, beta=linear)
    return result.to(matrices.dtype)


def _is_factored(shape: torch.Size) -> bool:
    return len(shape) == 2 and min(shape) >= _SMALLEST_FACTORED_SIDE


def _update_average(state: _State, name: str, value: torch.Tensor) -> torch.Tensor:
    """Moves one of Adafactor's running averages towards `value`, and returns it."""
    if name in state:
        new_share = state["step"] ** _ADAFACTOR_DECAY_EXPONENT
        value = state[name] * (1 - new_share) + value * new_share
    state[name] = value
    return value


def _rms(tensor: torch.Tensor) -> torch.Tensor:
    return tensor.square().mean().sqrt()


def _mean(matrix: torch.Tensor, dimension: int) -> torch.Tensor:
    mean = matrix.mean(dimension, keepdim=True)
    if not hasattr(mean, "placements"):
        return mean
    # Under FSDP a mean across shards stays a pending sum, which a checkpoint cannot hold.
    from torch.distributed.tensor import Replicate

    placements = [Replicate() if place.is_partial() else place for place in mean.placements]
    return mean.redistribute(placements=placements)


# Stacks of weights


def _stacks(parameters: Sequence[torch.Tensor], states: Mapping[torch.Tensor, Any]) -> Iterator[list[torch.Tensor]]:
    """Groups the parameters that can be updated together."""
    alike = defaultdict(list)
    for parameter in parameters:
        alike[parameter.shape, parameter.dtype, parameter.device, states[parameter]["step"]].append(parameter)
    for group in alike.values():
        size = max(_MOST_NUMBERS_IN_A_STACK // group[0].numel(), 1)
        for start in range(0, len(group), size):
            yield group[start : start + size]


def _update_averages(
    states: Sequence[dict[str, Any]], name: str, values: torch.Tensor, new_share: float
) -> torch.Tensor:
    """Moves each state's running average, which starts at zero, towards its value. Returns them stacked."""
    for state in states:
        if name not in state:
            state[name] = torch.zeros_like(values[0])
    averages = [state[name] for state in states]
    torch._foreach_lerp_(averages, values.unbind(), new_share)
    return torch.stack(averages)


def _rms_of_each(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Gives the root mean squares of tensors of one shape, in a shape that can scale their stack."""
    norms = torch.stack(torch._foreach_norm(tensors))
    return norms.view(-1, *[1] * tensors[0].dim()) * tensors[0].numel() ** -0.5
