"""The one place that loads a checkpoint's PyTorch model or its tokenizer.

Start at `load_torch_model` and `load_tokenizer`. torch and transformers are imported only when
they are needed, as an export generates without them.
"""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pickle import UnpicklingError
from typing import TYPE_CHECKING, Any

from myt5_hf.codec.byte_maps import FILE_NAME, ByteMaps
from myt5_hf.codec.codec import Codec, utf8_codec
from myt5_hf.codec.layout import VOCAB_SIZE
from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.files.records import read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import RELEASED_REPOS, locate_file, optional_file, resolve_name
from myt5_hf.model.checkpoint import (
    GENERATION_CONFIG,
    GENERATION_MAX_LENGTH,
    TOKENIZER_CONFIG,
    Checkpoint,
    record_base_model,
    without_conversion_on_the_hub,
    without_hub_kernels,
)
from myt5_hf.tokenizer.plain import PlainTokenizer

if TYPE_CHECKING:
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

# What transformers reports of loading: lists of `missing_keys`, `unexpected_keys` and so on.
LoadingReport = dict[str, Any]

_TRANSFORMERS_MAX_LENGTH = 20
_SPECIAL_TOKEN_COUNT = VOCAB_SIZE - 256
# The files that a model's weights can start from, in the order in which transformers tries them.
_WEIGHTS_ENTRY_FILES = (
    "model.safetensors",
    "model.safetensors.index.json",
    "pytorch_model.bin",
    "pytorch_model.bin.index.json",
)
_HIDDEN_BARS = ("Loading weights", "Writing model shards")
_TIED_WEIGHTS = ("embed_tokens.weight", "lm_head.weight")


def load_torch_model(checkpoint: PathLike | Checkpoint, **kwargs: object) -> Any:
    """Loads a checkpoint's model, with any adapter applied. `kwargs` are for `from_pretrained`.

    As there, `output_loading_info=True` gives a pair of the model and a report.
    """
    if not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    wants_report = kwargs.pop("output_loading_info", False)
    with quiet_transformers():
        model, report = _load_with_adapters(checkpoint, kwargs)
    generation = model.generation_config
    has_default_length = generation.max_length in (None, _TRANSFORMERS_MAX_LENGTH)
    if has_default_length and generation.max_new_tokens is None:
        generation.max_length = GENERATION_MAX_LENGTH
    if wants_report:
        return model, report
    return model


def load_for_training(checkpoint: Checkpoint, job: str, **options: object) -> "PreTrainedModel":
    """Loads a model in fp32, with weights of its own, for `job` to train.

    `options` are for `from_pretrained`.
    """
    from myt5_hf.model.adapters import require_plain

    checkpoint.require_torch_weights(job)
    model = load_torch_model(checkpoint, dtype="float32", **options)
    require_plain(model, job)
    # `from_pretrained` copies this option into the generation config, where it would be saved.
    vars(model.generation_config).pop("dropout_rate", None)
    record_base_model(model.config, checkpoint)
    return model


def _load_with_adapters(checkpoint: Checkpoint, kwargs: dict[str, Any]) -> "tuple[PreTrainedModel, LoadingReport]":
    from myt5_hf.model.adapters import apply_adapter, require_plain

    checkpoint.require_torch_weights("this")
    checkpoint.check()
    if checkpoint.base is None:
        return _load_whole_model(checkpoint, kwargs)
    base_model, report = _load_with_adapters(checkpoint.base, kwargs)
    require_plain(base_model, "a further adapter")
    return apply_adapter(base_model, checkpoint), report


def _load_whole_model(checkpoint: Checkpoint, kwargs: dict[str, Any]) -> "tuple[PreTrainedModel, LoadingReport]":
    from safetensors import SafetensorError
    from transformers import AutoModelForSeq2SeqLM

    from myt5_hf.model.short_names import keep_short_name
    from myt5_hf.model.untied_t5 import T5ForConditionalGeneration, make_contiguous

    name = checkpoint.name
    _fetch_model_files(checkpoint, kwargs)
    loader: Any = AutoModelForSeq2SeqLM
    if checkpoint.is_untied_t5:
        loader = T5ForConditionalGeneration
    try:
        with without_conversion_on_the_hub():
            model, report = loader.from_pretrained(
                name,
                weights_only=True,
                trust_remote_code=False,
                output_loading_info=True,
                **checkpoint.options,
                **without_hub_kernels(kwargs),
            )
    except (OSError, SafetensorError, UnpicklingError) as error:
        reason = str(error).splitlines()[0]
        if isinstance(error, UnpicklingError):
            reason = "they hold more than tensors"
        raise NotFoundError(f"cannot load the weights of {name}: {reason}") from error
    if missing := sorted(report["missing_keys"]):
        raise MyT5Error(f"{name} lacks {len(missing)} of the model's weights, such as {missing[0]}")
    make_contiguous(model)
    keep_short_name(model)
    if checkpoint.config.get("model_type") == "mt5":
        _tie_only_what_is_tied(model)
    return model, report


def _fetch_model_files(checkpoint: Checkpoint, kwargs: dict[str, Any]) -> None:
    """Puts files into the cache ahead of transformers, which takes any failure for a missing file."""
    checkpoint.file(GENERATION_CONFIG)
    picks_other_files = kwargs.keys() & {"variant", "use_safetensors", "gguf_file"}
    if picks_other_files or checkpoint.options.get("force_download"):
        return
    for name in _WEIGHTS_ENTRY_FILES:
        if checkpoint.file(name):
            return


def _tie_only_what_is_tied(model: "PreTrainedModel") -> None:
    """Stops a later `tie_weights()` from overwriting mT5's head, which transformers lists as tied."""
    model._tied_weights_keys = {
        key: source
        for key, source in model._tied_weights_keys.items()
        if model.get_parameter(key) is model.shared.weight
    }


def load_tokenizer(name_or_folder: PathLike | Checkpoint, **options: Any) -> Any:
    """Loads a checkpoint's tokenizer. An adapter without one of its own gets its base model's."""
    if isinstance(name_or_folder, Checkpoint):
        checkpoint = name_or_folder
    elif optional_file(name_or_folder, TOKENIZER_CONFIG, **options):
        # A tokenizer needs no model beside it.
        return load_any_tokenizer(resolve_name(name_or_folder), **options)
    else:
        checkpoint = Checkpoint(name_or_folder, **options)
    if checkpoint.base and not checkpoint.has_own_tokenizer:
        return load_tokenizer(checkpoint.base)
    return load_any_tokenizer(checkpoint.name, checkpoint.maps, **checkpoint.options)


def load_any_tokenizer(name: str, maps: ByteMaps | None = None, **options: object) -> Any:
    """Loads the tokenizer of a folder or repository: ours, ByT5's, or a subword one.

    `maps` is its inventory, if the caller has read that already.
    """
    from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

    settings = None
    if config_file := optional_file(name, TOKENIZER_CONFIG, **options):
        settings = read_json(config_file)
    if "added_tokens_decoder" not in (settings or {}):
        # transformers then reads these, and would take a failed download for a missing file.
        for file_name in ("special_tokens_map.json", "added_tokens.json"):
            optional_file(name, file_name, **options)
    class_name = (settings or {}).get("tokenizer_class")
    if class_name == "MyT5Tokenizer" or name in RELEASED_REPOS.values():
        if maps:
            options["vocab_file"] = Codec(maps, f"{name}: {FILE_NAME}")
        return MyT5Tokenizer.from_pretrained(name, **options)
    if class_name != "ByT5Tokenizer":
        _check_subword_files(name, settings, options)
    return _load_by_auto_class(name, options)


def _load_by_auto_class(name: str, options: dict[str, Any]) -> "PreTrainedTokenizerBase":
    from transformers import AutoTokenizer

    try:
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False, **options)
    except (OSError, ValueError, ImportError) as error:
        raise MyT5Error(f"cannot load the tokenizer of {name}: {error}") from None


def _check_subword_files(name: str, settings: dict[str, Any] | None, options: dict[str, Any]) -> None:
    """Refuses a missing or damaged vocabulary, which transformers would not report as such."""
    if optional_file(name, "tokenizer.json", **options):
        return
    if pieces := optional_file(name, "spiece.model", **options):
        _check_sentencepiece_model(str(pieces))
        return
    # transformers would make up a tokenizer that reads every word as unknown. Asking for the
    # missing file raises the error that names it.
    if settings is None:
        locate_file(name, TOKENIZER_CONFIG, **options)
        return
    class_name = settings.get("tokenizer_class")
    if not class_name or class_name.endswith(("T5Tokenizer", "T5TokenizerFast")):
        locate_file(name, "spiece.model", **options)


def _check_sentencepiece_model(path: str) -> None:
    """Names what is wrong with this file. transformers would only ask for tiktoken."""
    require("sentencepiece", "google.protobuf")
    import sentencepiece

    try:
        sentencepiece.SentencePieceProcessor(path)
    except (RuntimeError, OSError):
        raise MyT5Error(f"{path} is not a SentencePiece model; if it came from git, run `git lfs pull`") from None


def plain_tokenizer(checkpoint: Checkpoint) -> PlainTokenizer | None:
    """A tokenizer for the checkpoint that needs no transformers, and so starts much sooner.

    It is None unless it would encode and decode exactly as the checkpoint's own tokenizer does.
    """
    settings = checkpoint.json(TOKENIZER_CONFIG)
    if not _has_default_settings(settings):
        return None
    vocab_size = checkpoint.config["vocab_size"]
    class_name = settings.get("tokenizer_class")
    if class_name == "MyT5Tokenizer" and checkpoint.maps:
        return PlainTokenizer(Codec(checkpoint.maps, checkpoint.name), vocab_size)
    if class_name == "ByT5Tokenizer":
        return PlainTokenizer(utf8_codec(), vocab_size)
    return None


def _has_default_settings(settings: dict[str, Any]) -> bool:
    """Whether a byte tokenizer has only the usual special tokens, and leaves spaces alone."""
    if settings.get("add_prefix_space") or settings.get("clean_up_tokenization_spaces"):
        return False
    added = settings.get("added_tokens_decoder", {}).values()
    if len(added) != _SPECIAL_TOKEN_COUNT:
        return False
    named = [settings.get(key) for key in ("pad_token", "eos_token", "unk_token")]
    return all(token.get("special") or token["content"] in named for token in added)


@contextmanager
def quiet_transformers() -> Iterator[None]:
    """Hides transformers' chatter about saving and loading weights, and then restores its settings.

    That is the bars "Loading weights" and "Writing model shards", and Trainer's warning of
    "missing keys" for tied weights, which are saved only once. Download bars and all other
    warnings stay.
    """
    from transformers.utils.logging import set_tqdm_hook

    def make_bar(factory: Callable[..., object], args: tuple[object, ...], kwargs: dict[str, object]) -> object:
        if kwargs.get("desc") in _HIDDEN_BARS:
            return factory(*args, **kwargs | {"disable": True})
        if previous_hook:
            return previous_hook(factory, args, kwargs)
        return factory(*args, **kwargs)

    previous_hook = set_tqdm_hook(make_bar)
    trainer_logger = logging.getLogger("transformers.trainer")
    log_filter = _TiedKeysFilter()
    trainer_logger.addFilter(log_filter)
    try:
        yield
    finally:
        trainer_logger.removeFilter(log_filter)
        set_tqdm_hook(previous_hook)


class _TiedKeysFilter(logging.Filter):
    def filter(self, record: logging.LogRecord) -> bool:
        """Whether to keep a message. One about missing keys is kept if any of them is not tied."""
        message = record.getMessage()
        if not message.startswith("There were missing keys"):
            return True
        keys = re.findall(r"'([^']+)'", message)
        return not all(key.endswith(_TIED_WEIGHTS) for key in keys)
