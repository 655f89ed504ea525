"""T5 whose output head is never tied to its embeddings."""

from pathlib import Path
from typing import Any

import torch
import transformers
from transformers import initialization

from myt5_hf.inputs.streams import PathLike

# At full scale the logits have unit variance, which adds 0.5 to the first loss; at a quarter, 0.03.
HEAD_SCALE = 0.25
_STAYS_HOME = ("training_args.bin", "trainer_state.json", "checkpoint*/", "runs/", "trackers/")


class T5ForConditionalGeneration(transformers.T5ForConditionalGeneration):
    """Keeps its parent's name, which is what a saved config lists as its architecture.

    transformers has one switch for all tying: on, it overwrites the head; off, the encoder and the decoder stop
    sharing their embeddings. Here the config says off, which is true of the head, and the embeddings stay shared.
    """

    _tied_weights_keys = {  # noqa: RUF012
        "encoder.embed_tokens.weight": "shared.weight",
        "decoder.embed_tokens.weight": "shared.weight",
    }

    def __init__(self, config: transformers.T5Config) -> None:
        config.tie_word_embeddings = False
        super().__init__(config)
        # One module, not three with one weight: FSDP2 shards the embeddings by module, and would split them up.
        self.set_input_embeddings(self.shared)

    def get_expanded_tied_weights_keys(self, all_submodels: bool = False) -> dict[str, str]:
        return dict(self._tied_weights_keys)

    def save_pretrained(self, save_directory: PathLike, *args: Any, **kwargs: Any) -> Any:
        """Adds a `.gitignore`, by which the Hub leaves Trainer's pickled arguments, paths and all, out of a push."""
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
