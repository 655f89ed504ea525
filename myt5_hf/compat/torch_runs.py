"""Functions and classes of fine-tuning and of the search that took other arguments in earlier releases."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from transformers import PreTrainedModel, PreTrainedTokenizerBase
from transformers.generation import BaseStreamer

from myt5_hf.benchmarks.forcing import generate_lengths
from myt5_hf.compat.releases import FIRST
from myt5_hf.data.options import DataOptions
from myt5_hf.decoding.id_rows import refuse_settings_for_texts
from myt5_hf.decoding.lengths import batches_of
from myt5_hf.decoding.processors import Processor
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import PathLike
from myt5_hf.finetuning.recipe import FinetuningRecipe
from myt5_hf.finetuning.resuming import StoredWork
from myt5_hf.finetuning.training_data import TrainingData, read_splits
from myt5_hf.model.batching import check_vocabulary


class EarlierWork(StoredWork):
    """What the output folder holds of a run."""

    is_of_first_release = property(lambda self: self.release.takes_any_name)
    allows_fast_layers = property(lambda self: self.release.fast_layers)


def read_training_data(
    recipe: FinetuningRecipe,
    data: PathLike,
    options: DataOptions,
    tokenizer: PreTrainedTokenizerBase,
    first_release: bool = False,
) -> TrainingData:
    """Reads both splits, and encodes them as the recipe says."""
    return read_splits(recipe, data, replace(options, earlier_rules=FIRST) if first_release else options, tokenizer)


def generate_ids(
    model: PreTrainedModel,
    inputs: Sequence[Sequence[int]],
    settings: GenerationSettings,
    processors: Sequence[Processor] = (),
    streamer: BaseStreamer | None = None,
    forced_lengths: Sequence[int] | None = None,
    on_batch: Callable[[int], object] = lambda count: None,
) -> list[list[int]]:
    """The new ids for each input, without the eos. `forced_lengths` fixes their numbers in greedy search."""
    if streamer is not None and settings.num_beams > 1:
        raise MyT5Error("beam search cannot be streamed, as the best beam is known only at the end")
    refuse_settings_for_texts(settings)
    check_vocabulary(model, inputs)
    runner = BatchRunner(model, settings, processors)
    stream = None if streamer is None else lambda token: streamer.put(torch.tensor([token]))

    outputs: dict[int, list[int]] = {}
    for batch in batches_of(inputs, settings, one_by_one=streamer is not None):
        rows = [inputs[index] for index in batch]
        if streamer is not None:
            streamer.put(torch.tensor([[model.config.decoder_start_token_id]]))
        if forced_lengths and settings.num_beams == 1:
            found = generate_lengths(model, rows, [forced_lengths[index] for index in batch], settings, processors)
            for token in found[0] if stream else ():
                stream(token)  # type: ignore[misc]
        else:
            found = [best.ids for best, *_ in runner(rows, stream)]
        if streamer is not None:
            streamer.end()
        outputs |= dict(zip(batch, found, strict=True))
        on_batch(len(batch))
    return [outputs[index] for index in range(len(inputs))]
