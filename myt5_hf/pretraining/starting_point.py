"""The model and inventory that a run starts from."""

from typing import Any

from myt5_hf.codec.codec import Codec, load_codec, utf8_codec
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.recipes import expand_path
from myt5_hf.model.checkpoint import create_model, load_model, load_tokenizer, require_codec
from myt5_hf.model.pairing import record_inventory
from myt5_hf.pretraining.recipe import PretrainingRecipe


def choose_codec(recipe: PretrainingRecipe) -> Codec:
    named = load_codec(expand_path(recipe.byte_maps)) if recipe.byte_maps else None
    if recipe.encoding == "utf8":
        named = utf8_codec()
    if not recipe.init_from:
        return named or load_codec()
    before = require_codec(load_tokenizer(recipe.init_from))
    codec = named or before
    if not codec.maps.extends(before.maps):
        raise MyT5Error(
            f"{recipe.init_from} was trained on {before.maps!r}, which {codec.maps!r} does not extend: its codes "
            "would change their meaning. Make an extension with `myt5 inventory extend`"
        )
    return codec


def starting_model(recipe: PretrainingRecipe, codec: Codec) -> Any:
    options = {"dropout_rate": recipe.model.dropout, "attn_implementation": recipe.model.attention}
    if recipe.init_from:
        model = load_model(recipe.init_from, dtype="float32", **options)
        record_inventory(model.config, codec)
    else:
        model = create_model(recipe.model.size, codec, **options)
    if recipe.run.gradient_checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    return model.train()
