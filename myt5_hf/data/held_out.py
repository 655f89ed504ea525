"""Chooses the rows that `--validation-share` holds out of the training data.

A row is held out if the hash of its input is at most a threshold. One threshold serves all languages,
so that an input is on the same side wherever it occurs. A checkpoint records its threshold.
"""

import hashlib
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace

from myt5_hf.compat.releases import release_of_record
from myt5_hf.data.options import DataOptions
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import Record

_HASH_BYTES = 8


@dataclass(frozen=True)
class HeldOut:
    """Which inputs are held out."""

    share: float
    threshold: int

    @classmethod
    def exactly(cls, share: float, inputs: Iterable[str], source: str) -> "HeldOut":
        """Holds out just this share of the inputs, and at least one. `source` names them in an error."""
        import numpy as np

        hashes = np.sort(np.fromiter(map(_hash, inputs), np.uint64))
        count = max(round(share * len(hashes)), 1)
        if len(hashes) == 0 or hashes[count - 1] == hashes[-1]:
            raise too_few_inputs(source, share)
        return cls(share, int(hashes[count - 1]))

    @classmethod
    def about(cls, share: float) -> "HeldOut":
        """Holds out about this share of any inputs. The choice does not depend on what else is read."""
        return cls(share, int(share * 256**_HASH_BYTES))

    def holds_out(self, text: str) -> bool:
        """Tells whether the rows with this input are for validation."""
        return _hash(text) <= self.threshold

    def trains_on(self, text: str) -> bool:
        """Tells whether the rows with this input are for training."""
        return not self.holds_out(text)


def too_few_inputs(source: str, share: float) -> MyT5Error:
    """Returns the error for data of which one side would be empty."""
    return MyT5Error(f"{source} has too few different inputs to hold out a share of {share}")


def options_for_checkpoint(options: DataOptions, record: Record) -> DataOptions:
    """Returns the options with which `validation_share` gives the rows that a checkpoint was not trained on."""
    finetuning = record.get("finetuning")
    if not options.validation_share or finetuning is None:
        return options
    release = release_of_record(finetuning)
    if release.holds_out_by_language:
        return release.options(options)
    if "held_out" not in finetuning:
        message = "this model's fine-tuning held no rows out, so if it used this data, it was trained on these rows"
        warnings.warn(message, stacklevel=1)
        return options

    held_out = HeldOut(**finetuning["held_out"])
    if held_out.share != options.validation_share:
        raise MyT5Error(
            f"this model was fine-tuned with --validation-share {held_out.share}, not "
            f"{options.validation_share}; pass the same share, to score the rows that it held out"
        )
    return replace(options, held_out_threshold=held_out.threshold)


def warn_if_trained_on(inputs: Iterable[str], record: Record) -> None:
    """Warns if these are the inputs that a checkpoint was fine-tuned on, without being divided as they were then.

    The threshold of a single file is the hash of one of its inputs, by which the file is known again.
    """
    recorded = record.get("finetuning", {}).get("held_out")
    if not recorded:
        return
    held_out = HeldOut(**recorded)
    hashes = list(map(_hash, inputs))
    trained = sum(value > held_out.threshold for value in hashes)
    if trained and held_out.threshold in hashes:
        warnings.warn(
            f"this seems to be the model's training data, and then it was trained on {trained:,} of these "
            f"{len(hashes):,} rows; to score only the others, pass --validation-share {held_out.share}",
            stacklevel=1,
        )


def _hash(text: str) -> int:
    digest = hashlib.blake2b(text.encode(), digest_size=_HASH_BYTES).digest()
    return int.from_bytes(digest, "little")
