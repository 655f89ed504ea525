"""Registers our classes with transformers as its parts are imported, without importing it ahead of the user."""

import os
import sys
from importlib import import_module
from types import ModuleType

_TOKENIZER_MODULE = "myt5_hf.tokenizer.tokenizer"


class _Lookout:
    """Sets the hooks only once transformers is looked for: importing wrapt would be half of `myt5 --help`'s time."""

    waiting = True

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "transformers" and self.waiting:
            self.waiting = False
            _set_hooks()


def register_when_imported() -> None:
    if "transformers" in sys.modules:
        _set_hooks()
    else:
        sys.meta_path.insert(0, _Lookout())


def _set_hooks() -> None:
    from wrapt import register_post_import_hook

    register_post_import_hook(_import_tokenizer, AUTO_MODULE)
    register_post_import_hook("myt5_hf.model.auto:register", "transformers.models.auto.modeling_auto")
    register_post_import_hook("myt5_hf.model.tagging:register", "transformers.pipelines")


def _import_tokenizer(_auto: ModuleType) -> None:
    # The module registers its class as its last step, so one that is being imported needs no help.
    if _TOKENIZER_MODULE not in sys.modules:
        import_module(_TOKENIZER_MODULE)


AUTO_MODULE = "transformers.models.auto.tokenization_auto"


def register(tokenizer_class: type) -> None:
    """Claim the class name `MyT5Tokenizer`. Keyed on a config of our own, this leaves other T5 models alone."""
    from transformers import PreTrainedConfig

    class MyT5TokenizerKey(PreTrainedConfig):
        model_type = "myt5-hf-tokenizer"

    import_module(AUTO_MODULE).AutoTokenizer.register(MyT5TokenizerKey, tokenizer_class, exist_ok=True)


SWITCHES = {"divide_offsets": "MYT5_DIVIDE_OFFSETS", "add_prefix_space": "MYT5_ADD_PREFIX_SPACE"}


def is_switched_on(setting: str) -> bool:
    return os.environ.get(SWITCHES[setting]) == "1"
