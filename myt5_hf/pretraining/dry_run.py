"""Looks at a run's data and model without training."""

from typing import Any

from myt5_hf.inputs.patience import Patience
from myt5_hf.inputs.summaries import show
from myt5_hf.pretraining.batches import Batches
from myt5_hf.pretraining.costs import estimate_costs
from myt5_hf.pretraining.feed import takes_prepared
from myt5_hf.pretraining.prepared.reading import PreparedBatches
from myt5_hf.pretraining.recipe import PretrainingRecipe
from myt5_hf.pretraining.run_codec import with_inherited_form
from myt5_hf.pretraining.starting_point import choose_codec


def dry_run(recipe: PretrainingRecipe) -> dict[str, Any]:
    recipe = with_inherited_form(recipe)
    codec, patience = choose_codec(recipe), Patience(recipe.run.outage_minutes)
    mixture = PreparedBatches(recipe, codec) if takes_prepared(recipe) else Batches(recipe, codec, patience=patience)
    if isinstance(mixture, PreparedBatches):
        mixture.check()
    show(mixture.summary())
    return estimate_costs(mixture)
