"""Makes `AutoModelForSeq2SeqLM` return our class for MyT5 checkpoints, and for no other T5.

transformers picks a class by the type of the config, and MyT5's is the plain `T5Config`. So what
we register is a stand-in, which chooses the real class once it sees the checkpoint.

This module is imported while transformers may still be importing its model classes, so it reaches
for them only when they are used.
"""

import os
import warnings
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any

from myt5_hf.errors import HubFailureError, NotFoundError
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import RELEASED_REPOS, hub_options, optional_file

if TYPE_CHECKING:
    from transformers import PreTrainedModel, T5Config

# Subword T5s have at least this many ids, which spares them a question to the Hub.
_SUBWORD_VOCABULARY = 32_000
_HEAD = "lm_head.weight"


def is_myt5(config: "T5Config", name: str, **options: object) -> bool:
    """Whether the checkpoint `name` is a MyT5, or a ByT5 baseline that this package saved."""
    from myt5_hf.codec.byte_maps import FILE_NAME
    from myt5_hf.model.checkpoint import read_record

    if config.scale_decoder_outputs:  # the original T5, whose head is its embeddings
        return False
    if read_record(config) or getattr(config, "tokenizer_class", None) == "MyT5Tokenizer":
        return True
    if name in RELEASED_REPOS.values():
        return True
    if not name or config.vocab_size >= _SUBWORD_VOCABULARY:
        return False
    # The released configs do not say what they are, so the inventory beside them has to.
    if os.path.isfile(name):
        name = os.path.dirname(os.path.abspath(name))
    return optional_file(name, FILE_NAME, **options) is not None


class _Chooser(type):
    """The type of the stand-in class.

    To code that looks at the registered class instead of calling it, it answers as the class that
    it replaced.
    """

    registered_before: "type[PreTrainedModel] | None" = None

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(cls._class_for_others(), name)

    def __instancecheck__(cls, instance: object) -> bool:
        return isinstance(instance, cls._class_for_others())

    def __call__(cls, config: "T5Config", *args: object, **kwargs: object) -> "PreTrainedModel":
        return cls._choose(config)(config, *args, **kwargs)

    def _from_config(cls, config: "T5Config", **kwargs: object) -> "PreTrainedModel":
        return cls._choose(config)._from_config(config, **kwargs)

    def from_pretrained(cls, name: PathLike | None, *args: object, **kwargs: object) -> Any:
        """Loads a checkpoint with the class that suits it."""
        from myt5_hf.model.checkpoint import check_inventory

        options = hub_options(kwargs)
        config = kwargs.get("config")
        if not isinstance(config, cls.config_class):
            config = cls.config_class.from_pretrained(config or name, **options)
        chosen = cls._choose(config, name, **options)
        if chosen is cls._class_for_others():
            return chosen.from_pretrained(name, *args, **kwargs)

        if name and not os.path.isfile(name):
            check_inventory(os.fspath(name), config.to_dict(), **options)
        wants_report = kwargs.pop("output_loading_info", False)
        model, report = chosen.from_pretrained(name, *args, output_loading_info=True, **kwargs)
        if _HEAD in report["missing_keys"]:
            _copy_embeddings_to_head(model, name)
        if wants_report:
            return model, report
        return model

    def _choose(
        cls,
        config: "T5Config",
        name: PathLike | None = None,
        **options: object,
    ) -> "type[PreTrainedModel]":
        try:
            is_ours = is_myt5(config, os.fspath(name or config.name_or_path), **options)
        except NotFoundError as error:
            if name or isinstance(error, HubFailureError):
                raise
            is_ours = False  # a config keeps the name of its source, which may be long gone
        if not is_ours:
            return cls._class_for_others()
        from myt5_hf.model.untied_t5 import T5ForConditionalGeneration

        return T5ForConditionalGeneration

    def _class_for_others(cls) -> "type[PreTrainedModel]":
        import transformers

        return cls.registered_before or transformers.T5ForConditionalGeneration


def _copy_embeddings_to_head(model: "PreTrainedModel", name: PathLike | None) -> None:
    warnings.warn(
        f"{name} has no {_HEAD}, so the head is a copy of the embeddings, as in transformers. That is right only if "
        "the model was trained with a tied head; if it was saved after `tie_weights()` or `resize_token_embeddings()` "
        "without myt5_hf imported, its real head is lost",
        stacklevel=5,  # the caller of the Auto class
    )
    model.lm_head.weight.data.copy_(model.shared.weight.data)


def register(auto_module: ModuleType) -> None:
    """Registers the stand-in class for `T5Config` in transformers' `modeling_auto` module."""
    from transformers.models.t5.configuration_t5 import T5Config

    auto_class = auto_module.AutoModelForSeq2SeqLM
    attributes = {
        "config_class": T5Config,
        "registered_before": auto_class._model_mapping._extra_content.get(T5Config),
        # With any other module, transformers would stop honouring `trust_remote_code` for T5s that
        # have their own code.
        "__module__": "transformers.models.t5.modeling_t5",
    }
    stand_in = _Chooser("T5ForConditionalGeneration", (), attributes)
    auto_class.register(T5Config, stand_in, exist_ok=True)


# This must stay last: see `myt5_hf.registration`.
register(import_module("transformers.models.auto.modeling_auto"))
