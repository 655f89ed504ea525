"""Opens a checkpoint's model and tokenizer, importing torch and transformers only if they are needed."""

from pickle import UnpicklingError
from typing import TYPE_CHECKING, Any

from myt5_hf.codec.byte_maps import FILE_NAME, ByteMaps
from myt5_hf.codec.codec import Codec, utf8_codec
from myt5_hf.codec.layout import VOCAB_SIZE
from myt5_hf.errors import MyT5Error, NotFoundError, require
from myt5_hf.files.records import read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import locate_file, optional_file, resolve_name
from myt5_hf.model.checkpoint import GENERATION_MAX_LENGTH, TOKENIZER_CONFIG, Checkpoint
from myt5_hf.tokenizer.plain import PlainTokenizer

if TYPE_CHECKING:
    pass

if TYPE_CHECKING:
    from transformers import PreTrainedModel


def load_for_training(checkpoint: Checkpoint, job: str, **options: object) -> "PreTrainedModel":
    """A model in fp32 with weights of its own, for `job` to train. `options` are for `from_pretrained`."""
    from myt5_hf.model.adapters import require_plain

    model = load_torch_model(checkpoint.require_torch_weights(job), dtype="float32", **options)
    return require_plain(model, job)


def load_tokenizer(name_or_folder: PathLike | Checkpoint, **options: Any) -> Any:
    """An adapter without a tokenizer of its own has its base model's."""

    if isinstance(name_or_folder, Checkpoint):
        checkpoint = name_or_folder
    elif optional_file(name_or_folder, TOKENIZER_CONFIG, **options):  # a tokenizer needs no model beside it
        return load_any_tokenizer(resolve_name(name_or_folder), **options)
    else:
        checkpoint = Checkpoint(name_or_folder, **options)
    if checkpoint.base and not checkpoint.file(TOKENIZER_CONFIG):
        return load_tokenizer(checkpoint.base)
    return load_any_tokenizer(checkpoint.name, checkpoint.maps, **checkpoint.options)


def plain_tokenizer(checkpoint: Checkpoint) -> PlainTokenizer | None:
    """None unless it encodes and decodes just as the checkpoint's own tokenizer does."""
    settings = checkpoint.json(TOKENIZER_CONFIG)
    added = settings.get("added_tokens_decoder", {})
    named = [settings.get(f"{kind}_token") for kind in ("pad", "eos", "unk")]
    usual = len(added) == VOCAB_SIZE - 256 and all(t.get("special") or t["content"] in named for t in added.values())
    if not usual or settings.get("add_prefix_space") or settings.get("clean_up_tokenization_spaces"):
        return None
    ids = checkpoint.config["vocab_size"]
    if settings.get("tokenizer_class") == "MyT5Tokenizer" and checkpoint.maps:
        return PlainTokenizer(Codec(checkpoint.maps, checkpoint.name), ids)
    return PlainTokenizer(utf8_codec(), ids) if settings.get("tokenizer_class") == "ByT5Tokenizer" else None


def load_torch_model(checkpoint: PathLike | Checkpoint, **kwargs: Any) -> Any:
    if not isinstance(checkpoint, Checkpoint):
        checkpoint = Checkpoint(checkpoint)
    wants_report = kwargs.pop("output_loading_info", False)
    model, report = _load(checkpoint, kwargs)
    if model.generation_config.max_length in (None, 20) and model.generation_config.max_new_tokens is None:
        model.generation_config.max_length = GENERATION_MAX_LENGTH
    return (model, report) if wants_report else model


def _load(checkpoint: Checkpoint, kwargs: dict[str, Any]) -> tuple[Any, Any]:
    from safetensors import SafetensorError
    from transformers import AutoModelForSeq2SeqLM

    from myt5_hf.model.adapters import apply_adapter, require_plain
    from myt5_hf.model.untied_t5 import T5ForConditionalGeneration

    checkpoint.require_torch_weights("this").check()
    if checkpoint.base:
        model, report = _load(checkpoint.base, kwargs)
        return apply_adapter(require_plain(model, "a further adapter"), checkpoint), report
    name, stored = checkpoint.name, checkpoint.config
    # transformers 5 rewrites the config of an untied T5 as tied, but leaves the scaling off.
    untied = stored.get("tie_word_embeddings") is False or stored.get("scale_decoder_outputs") is False
    loader = T5ForConditionalGeneration if stored.get("model_type") == "t5" and untied else AutoModelForSeq2SeqLM
    try:
        model, report = loader.from_pretrained(
            name, weights_only=True, trust_remote_code=False, output_loading_info=True, **checkpoint.options, **kwargs
        )
    except (OSError, SafetensorError, UnpicklingError) as error:
        reason = str(error).splitlines()[0] if not isinstance(error, UnpicklingError) else "they hold more than tensors"
        raise NotFoundError(f"cannot load the weights of {name}: {reason}") from error
    if missing := sorted(report["missing_keys"]):
        raise MyT5Error(f"{name} lacks {len(missing)} of the model's weights, such as {missing[0]}")
    if stored.get("model_type") == "mt5":
        _tie_only_what_is_tied(model)
    return model, report


def _tie_only_what_is_tied(model: Any) -> None:
    tied = model._tied_weights_keys.items()
    model._tied_weights_keys = {key: source for key, source in tied if model.get_parameter(key) is model.shared.weight}


def load_any_tokenizer(name: str, maps: ByteMaps | None = None, **options: Any) -> Any:
    """`maps` spares reading the checkpoint's inventory a second time."""
    from transformers import AutoTokenizer

    from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

    config_file = optional_file(name, "tokenizer_config.json", **options)
    kind = config_file and read_json(config_file).get("tokenizer_class")
    if kind == "MyT5Tokenizer":
        known = {"vocab_file": Codec(maps, f"{name}: {FILE_NAME}")} if maps else {}
        return MyT5Tokenizer.from_pretrained(name, **known, **options)
    if kind != "ByT5Tokenizer" and not optional_file(name, "tokenizer.json", **options):
        if pieces := optional_file(name, "spiece.model", **options):
            _check_pieces(str(pieces))
        elif not kind or kind.endswith(("T5Tokenizer", "T5TokenizerFast")):
            # transformers would make up a tokenizer that reads every word as unknown.
            locate_file(name, "spiece.model" if config_file else "tokenizer_config.json", **options)
    try:
        return AutoTokenizer.from_pretrained(name, trust_remote_code=False, **options)
    except (OSError, ValueError, ImportError) as error:
        raise MyT5Error(f"cannot load the tokenizer of {name}: {error}") from None


def _check_pieces(path: str) -> None:
    """Whatever goes wrong with this file, transformers asks for tiktoken."""
    require("sentencepiece", "google.protobuf")
    import sentencepiece

    try:
        sentencepiece.SentencePieceProcessor(path)
    except (RuntimeError, OSError):
        raise MyT5Error(f"{path} is not a SentencePiece model; if it came from git, run `git lfs pull`") from None
