"""Makes the Auto classes take `myt5-mini`, `myt5-small`, `myt5-base` and `myt5-large`.

This module is imported while transformers may still be importing, so it reaches for the rest only on a call.
"""

from collections.abc import Callable
from functools import partial
from types import ModuleType
from typing import TYPE_CHECKING, Any

from wrapt import wrap_function_wrapper

from myt5_hf.hub.locations import MINI, hub_options, is_mini, locate_file, resolve_name

if TYPE_CHECKING:
    from transformers import PreTrainedModel

_NAME_ARGUMENT = "pretrained_model_name_or_path"
# `AutoTokenizer` takes these for itself.
_AUTO_TOKENIZER_OPTIONS = ("config", "use_fast", "backend")


def teach_short_names(module: ModuleType) -> None:
    """Wraps `from_pretrained` of each Auto class that this module of transformers defines."""
    for name, value in list(vars(module).items()):
        is_own = getattr(value, "__module__", None) == module.__name__
        if name.startswith("Auto") and is_own and hasattr(value, "from_pretrained"):
            wrap_function_wrapper(value, "from_pretrained", partial(_from_pretrained, name))


def _from_pretrained(
    auto_class: str, usual: Callable[..., Any], _class: type, args: tuple[object, ...], kwargs: dict[str, Any]
) -> object:
    """Any other name, and one that a local folder has, goes on as it came."""
    name = args[0] if args else kwargs.get(_NAME_ARGUMENT)
    if not isinstance(name, str) or resolve_name(name) == name:
        return usual(*args, **kwargs)
    options = {key: value for key, value in kwargs.items() if key != _NAME_ARGUMENT}

    if auto_class == "AutoTokenizer":  # the paper's configs do not name their tokenizer's class
        from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

        options = {key: value for key, value in options.items() if key not in _AUTO_TOKENIZER_OPTIONS}
        return MyT5Tokenizer.from_pretrained(name, *args[1:], **options)

    from myt5_hf.model.checkpoint import CONFIG_FILE, without_conversion_on_the_hub

    locate_file(name, CONFIG_FILE, **hub_options(options))  # offline, our error says what to do
    with without_conversion_on_the_hub():
        loaded = usual(resolve_name(name), *args[1:], **options)
    if auto_class != "AutoConfig":
        keep_short_name(loaded[0] if isinstance(loaded, tuple) else loaded)  # with `output_loading_info`
    return loaded


def keep_short_name(model: "PreTrainedModel") -> None:
    """Calls `myt5-mini` by that name and not by its folder, as peft stores the name in each adapter."""
    if is_mini(model.name_or_path):
        model.name_or_path = MINI
        model.config.name_or_path = MINI
