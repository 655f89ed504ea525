"""Makes `AutoTokenizer` return our class, without importing transformers ahead of the user."""

import sys
from importlib import import_module
from types import ModuleType

from wrapt import register_post_import_hook

_AUTO_MODULE = "transformers.models.auto.tokenization_auto"
_OUR_MODULE = "myt5_hf.tokenizer.tokenizer"


def register_when_imported() -> None:
    register_post_import_hook(_import_tokenizer, _AUTO_MODULE)


def _import_tokenizer(_auto: ModuleType) -> None:
    # The module registers its class as its last step, so one that is being imported needs no help.
    if _OUR_MODULE not in sys.modules:
        import_module(_OUR_MODULE)


def register(tokenizer_class: type) -> None:
    """Claim the class name `MyT5Tokenizer`. Keyed on a config of our own, this leaves other T5 models alone."""
    from transformers import PreTrainedConfig

    class MyT5TokenizerKey(PreTrainedConfig):
        model_type = "myt5-hf-tokenizer"

    import_module(_AUTO_MODULE).AutoTokenizer.register(MyT5TokenizerKey, tokenizer_class, exist_ok=True)
