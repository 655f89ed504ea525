"""Makes `AutoModelForSeq2SeqLM` return our class for MyT5 checkpoints, and leaves every other T5 as it was.

This is imported while transformers may still be importing its model classes, so it reaches for them only on use.
"""

import os
import warnings
from typing import Any

from myt5_hf.hub.locations import RELEASED_REPOS, hub_options, optional_file

# Subword T5s have 32,000 ids or more, which spares them a question to the Hub.
_SUBWORD_VOCABULARY = 32_000
_HEAD = "lm_head.weight"


def is_myt5(config: Any, name: str, **options: Any) -> bool:
    """The released configs do not say what they are, so the inventory beside them has to."""
    from myt5_hf.codec.byte_maps import FILE_NAME
    from myt5_hf.model.checkpoint import read_record

    if config.scale_decoder_outputs:  # the original T5, whose head is its embeddings
        return False
    if read_record(config) or getattr(config, "tokenizer_class", None) == "MyT5Tokenizer":
        return True
    if name in RELEASED_REPOS.values() or not name or config.vocab_size >= _SUBWORD_VOCABULARY:
        return name in RELEASED_REPOS.values()
    folder = os.path.dirname(os.path.abspath(name)) if os.path.isfile(name) else name
    return optional_file(folder, FILE_NAME, **options) is not None


class _Chooser(type):
    """To code that looks at the registered class instead of calling it, it answers as the class that it replaced."""

    registered_before: Any = None

    def __getattr__(cls, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(cls._for_others(), name)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, cls._for_others())

    def __call__(cls, config: Any, *args: Any, **kwargs: Any) -> Any:
        return cls._choose(config)(config, *args, **kwargs)

    def _for_others(cls) -> Any:
        import transformers

        return cls.registered_before or transformers.T5ForConditionalGeneration

    def _choose(cls, config: Any, name: Any = None, **options: Any) -> Any:
        if not is_myt5(config, os.fspath(name or config.name_or_path), **options):
            return cls._for_others()
        from myt5_hf.model.untied_t5 import T5ForConditionalGeneration

        return T5ForConditionalGeneration

    def _from_config(cls, config: Any, **kwargs: Any) -> Any:
        return cls._choose(config)._from_config(config, **kwargs)

    def from_pretrained(cls, name: Any, *args: Any, **kwargs: Any) -> Any:
        options, config = hub_options(kwargs), kwargs.get("config")
        if not isinstance(config, cls.config_class):
            config = cls.config_class.from_pretrained(config or name, **options)
        chosen = cls._choose(config, name, **options)
        if chosen is cls._for_others():
            return chosen.from_pretrained(name, *args, **kwargs)
        from myt5_hf.model.checkpoint import check_inventory

        if name and not os.path.isfile(name):
            check_inventory(os.fspath(name), config.to_dict(), **options)
        wants_report = kwargs.pop("output_loading_info", False)
        model, report = chosen.from_pretrained(name, *args, output_loading_info=True, **kwargs)
        if _HEAD in report["missing_keys"]:
            warnings.warn(
                f"{name} has no {_HEAD}, so the head is a copy of the embeddings, as transformers would have it. "
                "That is right only if the model was trained so; if it was saved after `tie_weights()` or "
                "`resize_token_embeddings()` without myt5_hf imported, its real head is lost",
                stacklevel=3,
            )
            model.lm_head.weight.data.copy_(model.shared.weight.data)
        return (model, report) if wants_report else model


def register(auto_module: Any) -> None:
    from transformers.models.t5.configuration_t5 import T5Config

    auto = auto_module.AutoModelForSeq2SeqLM
    attributes = {
        "config_class": T5Config,
        "registered_before": auto._model_mapping._extra_content.get(T5Config),
        # With any other module, transformers would stop honouring `trust_remote_code` for T5s with their own code.
        "__module__": "transformers.models.t5.modeling_t5",
    }
    auto.register(T5Config, _Chooser("T5ForConditionalGeneration", (), attributes), exist_ok=True)
