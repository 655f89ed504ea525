"""The model class: a T5 whose output head is never tied to its embeddings."""

import functools
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import initialization

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.files.streams import PathLike
from myt5_hf.model.checkpoint import (
    CONFIG_FILE,
    keep_out_of_pushes,
    read_record,
    update_record,
    without_conversion_on_the_hub,
    without_hub_kernels,
)

# The scale of a new head. At 1 the logits have unit variance, which adds 0.5 to the first loss;
# at a quarter they add 0.03.
HEAD_SCALE = 0.25

_STACKS = ("encoder", "decoder")
_TIED_EMBEDDINGS = {f"{stack}.embed_tokens.weight": "shared.weight" for stack in _STACKS}
# True inside `from_pretrained`, which builds the model before it reads the weights.
_IS_LOADING: ContextVar[bool] = ContextVar("is_loading", default=False)


class T5ForConditionalGeneration(transformers.T5ForConditionalGeneration):
    """A T5 that keeps its own output head through tying, resizing and saving.

    transformers has one switch for all tying. On, it overwrites the head; off, the encoder and the
    decoder stop sharing their embeddings. Here the config says off, which is true of the head, and
    the embeddings stay shared, unless training has given a stack its own, as peft's
    `modules_to_save` does.

    The class keeps its parent's name, because a saved config lists that as its architecture.
    """

    _tied_weights_keys = _TIED_EMBEDDINGS

    def __init__(self, config: transformers.T5Config) -> None:
        config.tie_word_embeddings = False
        # By the record the Auto classes know it again, even if it is saved without its tokenizer.
        update_record(config)
        super().__init__(config)
        if not _IS_LOADING.get():  # a checkpoint's weights decide what is shared
            self._share_embeddings_except(read_record(config).get("own_embeddings", []))

    @classmethod
    def from_pretrained(cls, *args: object, **kwargs: object) -> Any:
        """Loads as transformers does, and then shares the embeddings that the checkpoint shares."""
        kwargs = without_hub_kernels(kwargs)
        previous = _IS_LOADING.set(True)
        try:
            with without_conversion_on_the_hub():
                loaded = super().from_pretrained(*args, **kwargs)
        finally:
            _IS_LOADING.reset(previous)
        model = loaded[0] if isinstance(loaded, tuple) else loaded  # with `output_loading_info`
        model._share_embeddings_except(model.stacks_with_own_embeddings())
        make_contiguous(model)
        return loaded

    def save_pretrained(self, save_directory: PathLike, *args: object, **kwargs: object) -> Any:
        """Saves as transformers does, and adds a `.gitignore`."""
        if self.encoder.embed_tokens is self.decoder.embed_tokens:
            # peft may have left a copy in `shared` that nothing uses. A stack would be loaded with it.
            self.shared = self.encoder.embed_tokens
        own = self.stacks_with_own_embeddings()
        if own or "own_embeddings" in read_record(self.config):
            # For tools that build the model from its config before they read the weights.
            update_record(self.config, own_embeddings=own)
        saved = super().save_pretrained(save_directory, *args, **kwargs)
        if Path(save_directory, CONFIG_FILE).exists():
            keep_out_of_pushes(Path(save_directory))
        return saved

    # Trainer and `generate` read the signature, so it must be the parent's.
    @functools.wraps(transformers.T5ForConditionalGeneration.forward)
    def forward(
        self,
        *args: object,
        num_items_in_batch: torch.Tensor | int | None = None,
        **kwargs: object,
    ) -> Any:
        """Runs the model, and divides the summed loss by `num_items_in_batch` if that is given.

        Trainer counts the target tokens of all the passes that it accumulates, and expects each
        loss to be divided by that count. The parent takes the count and ignores it.
        """
        output = super().forward(*args, **kwargs)
        labels = kwargs.get("labels")
        if num_items_in_batch is None or labels is None:
            return output
        logits = output[1]
        token_count = torch.as_tensor(num_items_in_batch, device=logits.device)
        loss = summed_loss(logits, labels) / token_count
        if isinstance(output, tuple):
            return loss, *output[1:]
        output.loss = loss
        return output

    def named_modules(
        self, memo: set[torch.nn.Module] | None = None, prefix: str = "", remove_duplicate: bool = True
    ) -> Iterator[tuple[str, torch.nn.Module]]:
        """Lists the shared embeddings under the stacks' names too, as transformers does. peft finds layers by them."""
        for name, module in super().named_modules(memo, prefix, remove_duplicate):
            yield name, module
            is_stack = any(module is self._modules.get(stack) for stack in _STACKS)
            is_shared = is_stack and module.embed_tokens is self.shared
            # A wrapper of peft's is listed once, so that it is saved once.
            if remove_duplicate and is_shared and isinstance(self.shared, torch.nn.Embedding):
                yield f"{name}.embed_tokens", self.shared

    def __setattr__(self, name: str, value: object) -> None:
        """Lets the stacks follow when peft wraps `shared` to train some tokens, or unwraps it.

        peft does that itself only for a config that ties everything, the head too.
        """
        before = self.__dict__.get("_modules", {}).get("shared") if name == "shared" else None
        super().__setattr__(name, value)
        if before is None or before is value:
            return
        if hasattr(value, "token_adapter") or hasattr(before, "token_adapter"):
            for stack in (self.encoder, self.decoder):
                if stack.embed_tokens is before:
                    stack.embed_tokens = value
        elif type(value).__module__.startswith("peft."):
            message = 'an adapter on `shared` has no effect, as each stack calls its own name; use "embed_tokens"'
            warnings.warn(message, stacklevel=1)

    def stacks_with_own_embeddings(self) -> list[str]:
        """Which of `encoder` and `decoder` do not use the shared embeddings."""
        shared = self.shared.weight
        return [stack for stack in _STACKS if getattr(self, stack).embed_tokens.weight is not shared]

    def get_expanded_tied_weights_keys(self, all_submodels: bool = False) -> dict[str, str]:
        """The weights to tie: only those shared already, so `tie_weights()` overwrites nothing."""
        tied = {}
        for stack in _STACKS:
            if _IS_LOADING.get() or getattr(self, stack).embed_tokens is self.shared:
                tied[f"{stack}.embed_tokens.weight"] = "shared.weight"
        return tied

    def _share_embeddings_except(self, own: list[str]) -> None:
        # One module, not three with one weight: FSDP2 shards by module, and would split them up.
        for stack in _STACKS:
            if stack not in own:
                getattr(self, stack).embed_tokens = self.shared
        self.all_tied_weights_keys = self.get_expanded_tied_weights_keys()

    def _resize_token_embeddings(self, *args: object, **kwargs: object) -> torch.nn.Embedding:
        # The parent gives both stacks the shared embeddings, so their own are set aside first.
        own = {name: getattr(self, name).embed_tokens for name in self.stacks_with_own_embeddings()}
        resized = super()._resize_token_embeddings(*args, **kwargs)
        for name, embeddings in own.items():
            stack = getattr(self, name)
            stack.embed_tokens = self._get_resized_embeddings(embeddings, *args, **kwargs)
        return resized

    @torch.no_grad()
    def _init_weights(self, module: torch.nn.Module) -> None:
        super()._init_weights(module)
        if module is self:
            module = self.lm_head
        # The stacks initialise their own layers, so a linear layer here is the head. transformers
        # draws it with a deviation of 1, which starts the loss in the hundreds.
        if isinstance(module, torch.nn.Linear):
            initialization.normal_(module.weight, std=HEAD_SCALE * self.config.d_model**-0.5)


def make_contiguous(model: torch.nn.Module) -> None:
    """Google's `.bin` files hold transposed weights, which FSDP and our compiled decoder cannot take."""
    for parameter in model.parameters():
        if not parameter.is_contiguous():
            parameter.data = parameter.data.contiguous()


def summed_loss(logits: torch.Tensor, labels: torch.Tensor, label_smoothing: float = 0.0) -> torch.Tensor:
    """The cross-entropy in fp32, summed over all labels that are not ignored."""
    return torch.nn.functional.cross_entropy(
        logits.flatten(0, 1).float(),
        labels.flatten().to(logits.device),
        ignore_index=IGNORED_LABEL,
        reduction="sum",
        label_smoothing=label_smoothing,
    )
