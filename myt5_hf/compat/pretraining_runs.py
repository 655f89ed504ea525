"""Classes of the pretraining loop whose methods had other names in earlier releases."""

from accelerate import Accelerator

from myt5_hf.codec.codec import Codec
from myt5_hf.compat.pretraining import release_named
from myt5_hf.hub.client import RetryPolicy
from myt5_hf.pretraining import data_feed, training_state
from myt5_hf.pretraining.recipe import PretrainingRecipe


class ThirdFeed(data_feed.DataFeed):
    """A run's data, as each process sees it."""

    def __init__(
        self,
        recipe: PretrainingRecipe,
        codec: Codec,
        accelerator: Accelerator,
        retry_policy: RetryPolicy,
        first_release: bool,
        revision: str | None,
        second_release: bool = False,
    ) -> None:
        release = release_named(first_release, second_release)
        super().__init__(recipe, codec, accelerator, retry_policy, release, revision)


class Feed(ThirdFeed):
    """The same, as the second release had it."""

    ask = ThirdFeed.run_on_mixture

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
