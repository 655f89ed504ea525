"""Random numbers that are a function of a row alone, so that a process can make any rows without the others."""

import warnings
import zlib
from bisect import bisect_right
from collections import deque
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID, IGNORED_LABEL
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.pretraining.corpora import sizes_of
from myt5_hf.pretraining.mixture import Mixture, run_tokens, treatment_lines
from myt5_hf.pretraining.objectives import Batch
from myt5_hf.pretraining.prepared import shards as layout
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe

_GOLDEN = 0x9E3779B97F4A7C15
_ROUNDS = 4


def mixed(keys: Any, values: Any) -> Any:
    """SplitMix64's output for each of `values` in the sequence of its key. Keys are an array of uint64."""
    state = keys + (np.atleast_1d(values).astype(np.uint64) + np.uint64(1)) * np.uint64(_GOLDEN)
    state = (state ^ state >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ state >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return state ^ state >> np.uint64(31)


def permuted(indices: Any, sizes: Any, keys: Any) -> Any:
    """Where each index goes in its key's shuffle of `range(size)`, with no table.

    A Feistel network shuffles the next power of four, and is applied again until the result is in range.
    """
    half_bits = ((np.frexp(sizes)[1] + 1) // 2).astype(np.uint64)
    values, sizes, pending = indices.astype(np.uint64), sizes.astype(np.uint64), np.arange(len(indices))
    while len(pending):
        bits, key = half_bits[pending], keys[pending]
        mask = (np.uint64(1) << bits) - np.uint64(1)
        left, right = values[pending] >> bits, values[pending] & mask
        for round_ in range(_ROUNDS):
            left, right = right, left ^ (mixed(key, right * np.uint64(_ROUNDS) + np.uint64(round_)) & mask)
        values[pending] = left << bits | right
        pending = pending[values[pending] >= sizes[pending]]
    return values.astype(np.int64)


class RowRandom:
    """What the objectives use of NumPy's generator, with one number for each row."""

    def __init__(self, keys: Any) -> None:
        self._keys, self._drawn = keys, 0

    def random(self, size: int) -> Any:
        assert size == len(self._keys)
        self._drawn += 1
        return (mixed(self._keys, self._drawn) >> np.uint64(11)) * 2.0**-53

    def integers(self, low: int, high: int, size: int) -> Any:
        return low + (self.random(size) * (high - low)).astype(np.int64)


# NumPy's cost for a call outweighs that of a few rows, so a process with few makes several steps at once.
_ROWS_AT_ONCE = 256
_ID_OF_BYTE = np.where(np.arange(256) == layout.DOCUMENT_END, EOS_ID, np.arange(256) + BYTE_OFFSET).astype(np.int16)


class _Language:
    """Its shards end to end, as a ring. Rows are read and not mapped, which would count against a job's memory."""

    def __init__(self, folder: Path, shards: list[layout.Shard]) -> None:
        self.paths = [str(folder / shard["data"]["file"]) for shard in shards]
        self.starts = [0, *accumulate(shard["data"]["bytes"] for shard in shards)]

    def read(self, start: int, row: memoryview) -> None:
        while row:
            start %= self.starts[-1]
            shard = bisect_right(self.starts, start) - 1
            with open(self.paths[shard], "rb", buffering=0) as file:
                file.seek(start - self.starts[shard])
                if not (size := file.readinto(row[: self.starts[shard + 1] - start])):
                    raise MyT5Error(f"{self.paths[shard]} was cut short during the run")
            start, row = start + size, row[size:]


class PreparedBatches(Mixture):
    """Each epoch cuts a language into rows from a new place and shuffles them all. A row is known by how many of
    its language came before it, so the state is a count for each, and holds for any number of processes."""

    def __init__(self, recipe: PretrainingRecipe, codec: Codec, rank: int = 0, ranks: int = 1) -> None:
        data, self.rank, self.ranks = recipe.data, rank, ranks
        self.folder = folder = Path(expand_path(str(data.path)))
        self.manifest = manifest = layout.read_manifest(folder)
        if (inventory := manifest["inventory"])["fingerprint"] != codec.maps.fingerprint:
            raise MyT5Error(
                f"{folder} was encoded with the inventory {inventory['name']} ({inventory['fingerprint']}), but this "
                f"run has {codec.maps.name} ({codec.maps.fingerprint}); pass the same --byte-maps, or prepare it again"
            )
        self._refuse_other_treatment(data)
        names = data.languages or list(manifest["languages"])
        if missing := [name for name in names if name not in manifest["languages"]]:
            raise MyT5Error(
                f"{folder} has no shards for {', '.join(missing)}; it has {', '.join(manifest['languages'])}"
            )
        self.entries = {name: manifest["languages"][name] for name in names}
        sizes = data.sizes or {name: entry["size"].get(data.size_unit) for name, entry in self.entries.items()}
        if None in sizes.values():
            raise MyT5Error(
                f"{folder} has no sizes in {data.size_unit}; give data.sizes, or prepare it with this recipe"
            )
        super().__init__(recipe, codec, sizes_of(names, sizes))
        if empty := [name for name in names if self.shares[name] and not self.entries[name]["ids"]]:
            raise MyT5Error(f"the data of {', '.join(empty)} holds no documents")
        self._languages = [_Language(folder, entry["shards"]) for entry in self.entries.values()]
        self._ids = np.array([entry["ids"] for entry in self.entries.values()])
        self._key = np.random.SeedSequence(recipe.seed).generate_state(2, np.uint64)
        self._language_keys = mixed(self._key[:1], [zlib.crc32(name.encode()) for name in names])
        self.restore(dict.fromkeys(names, 0))

    def _refuse_other_treatment(self, data: DataSettings) -> None:
        """Refuses a recipe that would spell or convert documents in another way than the shards hold them."""
        prepared = layout.EARLIER_DATA_SETTINGS | self.manifest["data"]
        for name, wanted in (("spelled_share", data.spelled_share), ("normalise", data.form)):
            if prepared[name] != wanted:
                found, asked = ("none" if value is None else value for value in (prepared[name], wanted))
                raise MyT5Error(
                    f"{self.folder} was prepared with data.{name}={found}, but this run has {asked}; pass --set "
                    f"data.{name}={found}, or run `myt5 prepare` into another folder with --set data.{name}={asked}"
                )

    def check(self, part: int = 0, parts: int = 1) -> None:
        """Compares files with their checksums. The processes of a machine can share the work."""
        files = [file for e in self.entries.values() for file in (e["held_out"], *layout.files_of(e["shards"]))]
        own = sorted(files, key=lambda file: file["bytes"])[part::parts]
        for file in tqdm(own, "Checking", unit="file", delay=2, disable=bool(part)):
            layout.check_content(self.folder, file)

    def next(self, step: int) -> Batch:
        if not self._ready:
            self._make_ahead(step)
        batch, self._taken = self._ready.popleft()
        return batch

    def _make_ahead(self, first_step: int) -> None:
        size, shares = self.recipe.batch_size, np.array(list(self.shares.values()))
        own = np.arange(self.rank, size, self.ranks)
        steps = np.arange(first_step, first_step + max(_ROWS_AT_ONCE // len(own), 1))
        counts = np.array(
            [np.random.default_rng([self.recipe.seed, s]).multinomial(size, shares) for s in steps.tolist()]
        )
        taken = self._taken + counts.cumsum(0)
        # A batch lists its rows by language, so all steps' rows are one sorted run.
        rows, ends = ((steps - first_step)[:, None] * size + own).ravel(), counts.cumsum()
        cells = np.searchsorted(ends, rows, side="right")
        ids = self._read(cells % len(shares), taken.ravel()[cells] - (ends[cells] - rows))
        random: Any = RowRandom(mixed(self._key[1:], first_step * size + rows))
        made = self.objective(ids, random)
        for index in range(len(steps)):
            part = {key: array[index * len(own) : (index + 1) * len(own)] for key, array in made.items()}
            self._ready.append((_trimmed(part) if "attention_mask" in part else part, taken[index]))

    def _read(self, languages: Any, numbers: Any) -> Any:
        length, ids = self.objective.example_length, self._ids[languages]
        rows_in_epoch = np.maximum(ids // length, 1)
        keys = mixed(self._language_keys[languages], numbers // rows_in_epoch)
        origins = (keys % ids.astype(np.uint64)).astype(np.int64)
        starts = origins + permuted(numbers % rows_in_epoch, rows_in_epoch, keys) * length
        data = np.empty((len(starts), length), np.uint8)
        for language, start, row in zip(languages.tolist(), starts.tolist(), data, strict=True):
            self._languages[language].read(start, row.data)
        return _ID_OF_BYTE.take(data)

    def held_out(self, language: str) -> list[str]:
        return layout.read_held_out(self.folder, self.entries[language]["held_out"])

    def available_ids(self, language: str) -> float | None:
        return self.entries[language]["ids"]

    def summary(self) -> list[str]:
        """Warns too of what the recipe asks for and the folder cannot give."""
        lines, data, defaults = [self._heading()], self.recipe.data, DataSettings()
        lines += treatment_lines(data)
        self.form_check.warn(text for name in self.entries for text in self.held_out(name))
        for name in ("text_field", "encoding", "validation_documents", "shuffle_documents"):
            unasked = name != "validation_documents" and getattr(data, name) == getattr(defaults, name)
            fixed = self.manifest["data"].get(name)
            if not unasked and getattr(data, name) != fixed:
                made = (
                    f", which was prepared with {fixed}"
                    if name in self.manifest["data"]
                    else ", which is shuffled whole"
                )
                warnings.warn(f"data.{name} has no effect on {self.folder}{made}", stacklevel=1)
        tokens = run_tokens(self.recipe)
        if short := [n for n, e in self.entries.items() if not e["whole"] and e["ids"] < tokens * self.shares[n]]:
            warnings.warn(
                f"{self.folder} holds only a part of {', '.join(short)}, which this run will repeat; for more text, "
                "prepare it with this recipe, or with --all",
                stacklevel=1,
            )
        for name, entry in self.entries.items():
            lines.append(self._language_line(name, f"{entry['documents']:,} prepared documents ({entry['ids']:,} ids)"))
        return [*lines, f"  first document: {self._first_document()[:300]}"]

    def _first_document(self) -> str:
        opening = bytearray(1200)
        next(language for language in self._languages if language.paths).read(0, memoryview(opening))
        return self.codec.decode(bytes(opening.partition(bytes([layout.DOCUMENT_END]))[0]), "ignore")

    @property
    def bad_records(self) -> int:
        return sum(entry["bad_records"] for entry in self.entries.values())

    def identity(self) -> dict[str, Any]:
        return {
            "languages": list(self.entries),
            **{name: f"prepared {layout.checksum([e['size'], e['shards']])[:16]}" for name, e in self.entries.items()},
        }

    def state(self) -> dict[str, Any]:
        return dict(zip(self.entries, self._taken.tolist(), strict=True))

    def restore(self, state: dict[str, Any]) -> None:
        self._taken = np.array([state[name] for name in self.entries], np.int64)
        self._ready: deque[tuple[Batch, Any]] = deque()


def _trimmed(batch: Batch) -> Batch:
    """Without the padding that only other steps' rows needed."""
    inputs, labels = batch["attention_mask"].sum(1).max(), (batch["labels"] != IGNORED_LABEL).sum(1).max()
    return {key: array[:, : labels if key == "labels" else inputs] for key, array in batch.items()}
