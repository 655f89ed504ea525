"""Classes of the pretraining loop whose methods had other names in earlier releases."""

from accelerate import Accelerator

from myt5_hf.codec.codec import Codec
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining import data_feed, training_state
from myt5_hf.pretraining.recipe import PretrainingRecipe


class Feed(data_feed.Feed):
    """A run's data, as each process sees it."""

    ask = data_feed.Feed.run_on_mixture

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        accelerator: Accelerator,
        patience: RetryPolicy,
        first_release: bool,
        revision: str | None,
    ) -> None:
        super().__init__(recipe, codec, accelerator, patience, first_release, revision)
        self.patience = patience


class Checkpoints(training_state.Checkpoints):
    """The checkpoints of one run."""

    save_alone = training_state.Checkpoints.save_from_one_process
