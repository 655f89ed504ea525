"""Registers our classes with transformers as its parts are imported, and never imports it first.

Three of our modules each have a class to register. Each does so itself, as its last statement, and
a hook here only sees to it that the module is imported. If it is being imported already, because
it is what brought in transformers, the hook has nothing to do. So the order never matters.
"""

import os
import sys
from functools import partial
from importlib import import_module
from types import ModuleType

AUTO_MODULE = "transformers.models.auto.tokenization_auto"
# The tokenizer's settings that `myt5 run` can turn on, and their environment variables.
SWITCHES = {"divide_offsets": "MYT5_DIVIDE_OFFSETS", "add_prefix_space": "MYT5_ADD_PREFIX_SPACE"}

_AUTO_MODELS = "transformers.models.auto.modeling_auto"
_T5_CONFIG = "transformers.models.t5.configuration_t5"
# Which module of ours has to follow which of transformers'.
_FOLLOWERS = {AUTO_MODULE: "myt5_hf.tokenizer.tokenizer", "transformers.pipelines": "myt5_hf.model.tagging"}
_MODULES_WITH_AUTO_CLASSES = (AUTO_MODULE, _AUTO_MODELS, "transformers.models.auto.configuration_auto")


def register_when_imported() -> None:
    """Arranges for our classes to be registered, whether or not transformers is imported yet."""
    if "transformers" in sys.modules:
        _set_hooks()
    else:
        sys.meta_path.insert(0, _TransformersWatcher())


class _TransformersWatcher:
    """An import finder that finds nothing, but sets our hooks when transformers is looked for.

    Setting them sooner would import wrapt, which would double the time of `myt5 --help`.
    """

    is_waiting = True

    def find_spec(self, name: str, path: object = None, target: object = None) -> None:
        """Notes an import, and leaves it to the other finders."""
        if name == "transformers" and self.is_waiting:
            self.is_waiting = False
            _set_hooks()


def _set_hooks() -> None:
    from wrapt import register_post_import_hook

    for theirs, ours in _FOLLOWERS.items():
        register_post_import_hook(partial(_import_unless_begun, ours), theirs)
    for theirs in (_AUTO_MODELS, _T5_CONFIG):
        register_post_import_hook(_follow_auto_models, theirs)
    for theirs in _MODULES_WITH_AUTO_CLASSES:
        register_post_import_hook(_teach_short_names, theirs)


def _teach_short_names(imported: ModuleType) -> None:
    import_module("myt5_hf.model.short_names").teach_short_names(imported)


def _follow_auto_models(imported: ModuleType) -> None:
    """Registers our model class once the Auto classes exist, unless `T5Config` is only half made.

    Defining `T5Config` imports the Auto classes, and would hide any error of ours from the user.
    """
    has_auto_class = hasattr(sys.modules.get(_AUTO_MODELS), "AutoModelForSeq2SeqLM")
    is_defining_config = _T5_CONFIG in sys.modules and "T5Config" not in vars(sys.modules[_T5_CONFIG])
    if has_auto_class and not is_defining_config:
        _import_unless_begun("myt5_hf.model.auto", imported)


def _import_unless_begun(name: str, _imported: ModuleType) -> None:
    if name not in sys.modules:
        import_module(name)


def register(tokenizer_class: type) -> None:
    """Makes `AutoTokenizer` take the class name `MyT5Tokenizer` to mean `tokenizer_class`.

    It is registered for a config class of our own, which leaves other T5 models alone.
    """
    from transformers import PreTrainedConfig

    class MyT5TokenizerKey(PreTrainedConfig):
        """A config class that no checkpoint has."""

        model_type = "myt5-hf-tokenizer"

    auto_tokenizer = import_module(AUTO_MODULE).AutoTokenizer
    auto_tokenizer.register(MyT5TokenizerKey, tokenizer_class, exist_ok=True)


def is_switched_on(setting: str) -> bool:
    """Whether `myt5 run` has turned on one of the `SWITCHES` for this process."""
    return os.environ.get(SWITCHES[setting]) == "1"
