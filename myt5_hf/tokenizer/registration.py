"""Makes `AutoTokenizer` return our class, without importing transformers ahead of the user."""

import sys
from importlib import import_module
from types import ModuleType

_AUTO_MODULE = "transformers.models.auto.tokenization_auto"
_OUR_MODULE = "myt5_hf.tokenizer.tokenizer"


class _Lookout:
    """Sets the hook only once transformers is looked for: importing wrapt would be half of `myt5 --help`'s time."""

    waiting = True

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        if name == "transformers" and self.waiting:
            self.waiting = False
            _set_hook()


def register_when_imported() -> None:
    if "transformers" in sys.modules:
        _set_hook()
    else:
        sys.meta_path.insert(0, _Lookout())


def _set_hook() -> None:
    from wrapt import register_post_import_hook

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
