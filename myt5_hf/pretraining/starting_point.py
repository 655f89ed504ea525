"""The inventory and the Unicode form that a recipe asks for. Needs no torch."""

import warnings
from dataclasses import replace
from typing import Any

from myt5_hf.codec.codec import Codec, load_codec, utf8_codec, with_codes
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.model.checkpoint import Checkpoint, choose_form, forget, record_inventory
from myt5_hf.model.loading import load_for_training, load_tokenizer
from myt5_hf.model.sizes import size_of
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.tokenizer.plain import require_codec


def with_inherited_form(recipe: PretrainingRecipe) -> PretrainingRecipe:
    """The recipe with the Unicode form that `init_from` records, unless it makes a choice of its own."""
    if not recipe.init_from:
        return recipe
    choice = choose_form(recipe.data.normalise, Checkpoint(expand_path(recipe.init_from)).record)
    return replace(recipe, data=replace(recipe.data, normalise=choice))


def choose_codec(recipe: PretrainingRecipe) -> Codec:
    """The run's codec. It writes codes even if it comes from a spelled checkpoint."""
    codec = _named_or_inherited(recipe)
    if recipe.data.spelled_share and not codec.maps.merge:
        raise MyT5Error(f"data.spelled_share has no use with the inventory {codec.maps.name}, which has no codes")
    return codec


def _named_or_inherited(recipe: PretrainingRecipe) -> Codec:
    named = with_codes(load_codec(expand_path(recipe.byte_maps)), recipe.byte_maps) if recipe.byte_maps else None
    if recipe.encoding == "utf8":
        named = utf8_codec()
    if not recipe.init_from or recipe.adapt:
        return named or load_codec()
    before = with_codes(require_codec(load_tokenizer(expand_path(recipe.init_from))), recipe.init_from)
    codec = named or before
    if not codec.maps.extends(before.maps):
        raise MyT5Error(
            f"{recipe.init_from} was trained on {before.maps!r}, which {codec.maps!r} does not extend: its codes "
            "would change their meaning. Make an extension with `myt5 inventory extend`, or move the model to this "
            "inventory with `myt5 adapt`"
        )
    return codec


def starting_model(recipe: PretrainingRecipe, codec: Codec) -> Any:
    options = {"dropout_rate": recipe.model.dropout, "attn_implementation": recipe.model.attention}
    if recipe.init_from:
        start = Checkpoint(expand_path(recipe.init_from))
        model = load_for_training(start, "pretraining", **options)
        if recipe.model.size not in (None, size := size_of(model.config)):
            warnings.warn(
                f"model.size is {recipe.model.size}, but the run has the shape of {recipe.init_from}"
                + (f", which is {size}" if size else ""),
                stacklevel=1,
            )
        forget(model.config, "finetuning")
        record_inventory(model.config, codec)
    else:
        from myt5_hf.model.creating import create_model

        model = create_model(str(recipe.model.size), codec, **options)
    if recipe.run.gradient_checkpointing:
        model.gradient_checkpointing_enable({"use_reentrant": False})
    return model.train()
