"""What a run starts with: its Unicode form, its codec and its model.

Each comes from the recipe, or from the checkpoint `init_from`. `myt5 prepare` needs the first two,
so torch is imported only for the model.
"""

import warnings
from dataclasses import replace
from typing import TYPE_CHECKING

from myt5_hf.codec.codec import Codec, load_codec, utf8_codec, with_codes
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.model.checkpoint import Checkpoint, choose_form, forget, record_inventory
from myt5_hf.model.loading import load_for_training, load_tokenizer
from myt5_hf.model.sizes import size_of
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.tokenizer.plain import require_codec

if TYPE_CHECKING:
    from transformers import PreTrainedModel


def with_inherited_form(recipe: PretrainingRecipe) -> PretrainingRecipe:
    """The recipe with the Unicode form that `init_from` records, unless it makes its own choice."""
    if not recipe.init_from:
        return recipe
    checkpoint = Checkpoint(expand_path(recipe.init_from))
    choice = choose_form(recipe.data.normalise, checkpoint.record)
    return replace(recipe, data=replace(recipe.data, normalise=choice))


def choose_codec(recipe: PretrainingRecipe) -> Codec:
    """The run's codec. It writes codes even if it comes from a spelled checkpoint."""
    named = _named_codec(recipe)
    if recipe.init_from and not recipe.adapt:
        codec = _inherited_or_extended(recipe.init_from, named)
    else:
        codec = named or load_codec()
    if recipe.data.spelled_share and not codec.maps.merge:
        raise MyT5Error(f"data.spelled_share cannot be used with the inventory {codec.maps.name}, which has no codes")
    return codec


def _named_codec(recipe: PretrainingRecipe) -> Codec | None:
    if recipe.encoding == "utf8":
        return utf8_codec()
    if recipe.byte_maps:
        return with_codes(load_codec(expand_path(recipe.byte_maps)), recipe.byte_maps)
    return None


def _inherited_or_extended(init_from: str, named: Codec | None) -> Codec:
    """The checkpoint's codec, or the named one if that keeps the meaning of all its codes."""
    tokenizer = load_tokenizer(expand_path(init_from))
    inherited = with_codes(require_codec(tokenizer), init_from)
    codec = named or inherited
    if not codec.maps.extends(inherited.maps):
        raise MyT5Error(
            f"{init_from} was trained on {inherited.maps!r}, which {codec.maps!r} does not extend: "
            "its codes would change their meaning. Make an extension with `myt5 inventory extend`, "
            "or move the model to this inventory with `myt5 adapt`"
        )
    return codec


def starting_model(recipe: PretrainingRecipe, codec: Codec) -> "PreTrainedModel":
    """The model at step 0, in training mode: that of `init_from`, or one with random weights."""
    from myt5_hf.model.creating import create_model
    from myt5_hf.optimising.micro_batches import enable_gradient_checkpointing

    options = {"dropout_rate": recipe.model.dropout, "attn_implementation": recipe.model.attention}
    if recipe.init_from:
        checkpoint = Checkpoint(expand_path(recipe.init_from))
        model = load_for_training(checkpoint, "pretraining", **options)
        _warn_of_other_size(recipe, size_of(model.config))
        forget(model.config, "finetuning")
        record_inventory(model.config, codec)
    else:
        model = create_model(str(recipe.model.size), codec, **options)
    if recipe.run.gradient_checkpointing:
        enable_gradient_checkpointing(model)
    return model.train()


def _warn_of_other_size(recipe: PretrainingRecipe, true_size: str | None) -> None:
    if recipe.model.size in (None, true_size):
        return
    message = f"model.size is {recipe.model.size}, but the run has the shape of {recipe.init_from}"
    if true_size:
        message += f", which is {true_size}"
    warnings.warn(message, stacklevel=1)
