"""The inventory and the Unicode form that a recipe asks for. Needs no torch."""

from dataclasses import replace

from myt5_hf.codec.codec import Codec, load_codec, utf8_codec, with_codes
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.recipes import expand_path
from myt5_hf.model.folder import Checkpoint
from myt5_hf.model.loading import load_tokenizer
from myt5_hf.model.pairing import choose_form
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
