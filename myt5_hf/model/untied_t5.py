"""T5 whose output head is never tied to its embeddings."""

import functools
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import initialization

from myt5_hf.codec.layout import IGNORED_LABEL
from myt5_hf.files.streams import PathLike
from myt5_hf.model.checkpoint import read_record, update_record

# At full scale the logits have unit variance, which adds 0.5 to the first loss; at a quarter, 0.03.
HEAD_SCALE = 0.25
_STAYS_HOME = ("training_args.bin", "trainer_state.json", "checkpoint*/", "runs/", "trackers/")
_STACKS = ("encoder", "decoder")
_LOADING: ContextVar[bool] = ContextVar("loading", default=False)


class T5ForConditionalGeneration(transformers.T5ForConditionalGeneration):
    """Keeps its parent's name, which is what a saved config lists as its architecture.

    transformers has one switch for all tying: on, it overwrites the head; off, the encoder and the decoder stop
    sharing their embeddings. Here the config says off, which is true of the head, and the embeddings stay shared,
    unless training has given a stack its own, as peft's `modules_to_save` does.
    """

    _tied_weights_keys = {f"{stack}.embed_tokens.weight": "shared.weight" for stack in _STACKS}  # noqa: RUF012

    def __init__(self, config: transformers.T5Config) -> None:
        config.tie_word_embeddings = False
        update_record(config)  # by which the Auto classes know it again, even when saved without its tokenizer
        super().__init__(config)
        if not _LOADING.get():  # a checkpoint's weights have the last word
            self._share_embeddings_but(read_record(config).get("own_embeddings", []))

    @classmethod
    def from_pretrained(cls, *args: Any, **kwargs: Any) -> Any:
        reset = _LOADING.set(True)
        try:
            loaded = super().from_pretrained(*args, **kwargs)
        finally:
            _LOADING.reset(reset)
        model = loaded[0] if isinstance(loaded, tuple) else loaded
        model._share_embeddings_but(model.stacks_with_own_embeddings())
        return loaded

    def stacks_with_own_embeddings(self) -> list[str]:
        return [name for name in _STACKS if getattr(self, name).embed_tokens.weight is not self.shared.weight]

    def _share_embeddings_but(self, own: list[str]) -> None:
        # One module, not three with one weight: FSDP2 shards the embeddings by module, and would split them up.
        for name in set(_STACKS) - set(own):
            getattr(self, name).embed_tokens = self.shared
        self.all_tied_weights_keys = self.get_expanded_tied_weights_keys()

    def get_expanded_tied_weights_keys(self, all_submodels: bool = False) -> dict[str, str]:
        """Only what is shared already, so that `tie_weights()` can never overwrite anything."""
        shared = (name for name in _STACKS if _LOADING.get() or getattr(self, name).embed_tokens is self.shared)
        return {f"{name}.embed_tokens.weight": "shared.weight" for name in shared}

    def _resize_token_embeddings(self, *args: Any, **kwargs: Any) -> Any:
        own = {name: getattr(self, name).embed_tokens for name in self.stacks_with_own_embeddings()}
        resized = super()._resize_token_embeddings(*args, **kwargs)
        for name, embeddings in own.items():
            getattr(self, name).embed_tokens = self._get_resized_embeddings(embeddings, *args, **kwargs)
        return resized

    @functools.wraps(transformers.T5ForConditionalGeneration.forward)  # Trainer and `generate` read its signature
    def forward(self, *args: Any, num_items_in_batch: Any = None, **kwargs: Any) -> Any:
        # Trainer counts the target tokens of all the passes that it accumulates, and expects each loss to be divided
        # by that. The parent takes the count and ignores it.
        output = super().forward(*args, **kwargs)
        if num_items_in_batch is None or kwargs.get("labels") is None:
            return output
        loss = summed_loss(output[1], kwargs["labels"]) / torch.as_tensor(num_items_in_batch, device=output[1].device)
        if isinstance(output, tuple):
            return loss, *output[1:]
        output.loss = loss
        return output

    def save_pretrained(self, save_directory: PathLike, *args: Any, **kwargs: Any) -> Any:
        """Adds a `.gitignore`, by which the Hub leaves Trainer's pickled arguments, paths and all, out of a push."""
        if (own := self.stacks_with_own_embeddings()) or "own_embeddings" in read_record(self.config):
            update_record(self.config, own_embeddings=own)  # for those who build the model before they read weights
        saved = super().save_pretrained(save_directory, *args, **kwargs)
        ignore_file = Path(save_directory, ".gitignore")
        if ignore_file.with_name("config.json").exists() and not ignore_file.exists():
            ignore_file.write_text("".join(f"{pattern}\n" for pattern in _STAYS_HOME))
        return saved

    @torch.no_grad()
    def _init_weights(self, module: Any) -> None:
        super()._init_weights(module)
        # transformers draws the head with a deviation of 1, which starts the loss in the hundreds.
        head = self.lm_head if module is self else module
        if isinstance(head, torch.nn.Linear):  # the stacks initialise their own layers, so this is the head
            initialization.normal_(head.weight, std=HEAD_SCALE * self.config.d_model**-0.5)


def summed_loss(logits: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    return torch.nn.functional.cross_entropy(
        logits.flatten(0, 1).float(), labels.flatten().to(logits.device), ignore_index=IGNORED_LABEL, reduction="sum"
    )
