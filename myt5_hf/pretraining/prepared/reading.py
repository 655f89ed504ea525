"""Makes training batches from a prepared corpus.

The order of the data is decided in three steps, none of which needs the steps before:

1. The seed and the step's number say how many rows of the batch each language gives.
2. A row is known by its serial number: how many rows of its language came before it in the run.
   That number gives its epoch, and its index within the epoch.
3. Each epoch has a key. The key chooses the place from which the language's ids are cut into rows,
   so that the cuts differ between epochs, and it chooses the shuffle of those rows.

So the whole state is a count for each language. Each process reads only its own rows, resuming takes
no time, and the batches do not depend on the number of processes.
"""

import warnings
import zlib
from bisect import bisect_right
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import accumulate
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import expand_path
from myt5_hf.files.records import Record
from myt5_hf.pretraining.corpora import setup_progress, sizes_of
from myt5_hf.pretraining.mixture import SHOWN_CHARACTERS, Mixture, run_tokens, treatment_lines
from myt5_hf.pretraining.objectives import Batch, Integers, without_spare_padding
from myt5_hf.pretraining.prepared import shards
from myt5_hf.pretraining.prepared.shuffle import RowRandom, shuffled_positions, splitmix64
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe

# A call to NumPy costs more than a few rows do, so a process with few makes several steps at once.
_ROWS_AT_ONCE = 256
_SETTINGS_FOR_TEXT = ("text_field", "encoding", "quotes", "validation_documents", "shuffle_documents")
_ID_OF_BYTE = np.arange(BYTE_OFFSET, BYTE_OFFSET + 256, dtype=np.int16)
_ID_OF_BYTE[shards.DOCUMENT_END] = EOS_ID


class PreparedBatches(Mixture):
    """The rows that process number `rank`, of `ranks` processes, takes from each batch."""

    _rows_taken: Integers  # by language, after the last batch that was handed out

    def __init__(self, recipe: PretrainingRecipe, codec: Codec, rank: int = 0, ranks: int = 1) -> None:
        self.rank = rank
        self.ranks = ranks
        self.folder = Path(expand_path(str(recipe.data.path)))
        self.manifest = shards.read_manifest(self.folder)
        self._refuse_other_inventory(codec)
        self._refuse_other_treatment(recipe.data)
        self.entries = self._chosen_entries(recipe.data)
        super().__init__(recipe, codec, self._language_sizes(recipe.data))
        self._refuse_empty_languages()

        self._rings = [_ShardRing(self.folder, entry["shards"]) for entry in self.entries.values()]
        self._id_counts = np.array([entry["ids"] for entry in self.entries.values()])
        keys = np.random.SeedSequence(recipe.seed).generate_state(2, np.uint64).astype(np.uint64)
        name_hashes = [zlib.crc32(language.encode()) for language in self.entries]
        self._language_keys = splitmix64(keys[:1], name_hashes)
        self._objective_key = keys[1:]
        self.restore(dict.fromkeys(self.entries, 0))

    # Batches

    def next(self, step: int) -> Batch:
        """This process's rows of the step's batch."""
        if not self._ready:
            self._make_ahead(step)
        ready = self._ready.popleft()
        self._rows_taken = ready.rows_taken
        return ready.batch

    def state(self) -> Record:
        """How many rows each language has given, to all processes together."""
        return dict(zip(self.entries, self._rows_taken.tolist(), strict=True))

    def restore(self, state: Record) -> None:
        """Moves to a position that `state` gave."""
        self._rows_taken = np.array([state[name] for name in self.entries], np.int64)
        self._ready: deque[_ReadyBatch] = deque()

    def _make_ahead(self, first_step: int) -> None:
        """Makes this process's rows for one or more steps, and queues them."""
        batch_size = self.recipe.batch_size
        own_rows = np.arange(self.rank, batch_size, self.ranks)
        step_count = max(_ROWS_AT_ONCE // len(own_rows), 1)
        counts = self._draw_counts(range(first_step, first_step + step_count))
        rows_taken = self._rows_taken + counts.cumsum(axis=0)  # after each step

        # Lay the steps' batches end to end. A batch lists its rows by language, so they form groups,
        # one for each cell of `counts`. A row's group tells its language, and its distance from the
        # group's end tells its serial number.
        rows = (np.arange(step_count)[:, None] * batch_size + own_rows).ravel()
        group_ends = counts.cumsum()
        groups = np.searchsorted(group_ends, rows, side="right")
        languages = groups % len(self.shares)
        serial_numbers = rows_taken.ravel()[groups] - (group_ends[groups] - rows)

        ids = self._read_rows(languages, serial_numbers)
        row_keys = splitmix64(self._objective_key, first_step * batch_size + rows)
        all_steps = self.objective(ids, RowRandom(row_keys))
        for index in range(step_count):
            step_rows = slice(index * len(own_rows), (index + 1) * len(own_rows))
            batch = {key: array[step_rows] for key, array in all_steps.items()}
            self._ready.append(_ReadyBatch(without_spare_padding(batch), rows_taken[index]))

    def _draw_counts(self, steps: range) -> Integers:
        """How many rows each language gives at each step, with shape (steps, languages)."""
        shares = np.array(list(self.shares.values()))
        counts = []
        for step in steps:
            random = np.random.default_rng([self.recipe.seed, step])
            counts.append(random.multinomial(self.recipe.batch_size, shares))
        return np.array(counts)

    def _read_rows(self, languages: Integers, serial_numbers: Integers) -> NDArray[np.int16]:
        """The ids of rows, each given by the index of its language and its serial number."""
        length = self.objective.example_length
        id_counts = self._id_counts[languages]
        rows_per_epoch = np.maximum(id_counts // length, 1)
        epochs, indices = np.divmod(serial_numbers, rows_per_epoch)
        epoch_keys = splitmix64(self._language_keys[languages], epochs)
        first_cuts = (epoch_keys % id_counts.astype(np.uint64)).astype(np.int64)
        starts = first_cuts + shuffled_positions(indices, rows_per_epoch, epoch_keys) * length

        data = np.empty((len(starts), length), np.uint8)
        for language, start, row in zip(languages.tolist(), starts.tolist(), data, strict=True):
            self._rings[language].read(start, row.data)
        return _ID_OF_BYTE.take(data)

    # What the corpus holds

    def held_out(self, language: str) -> list[str]:
        """The language's validation documents."""
        return shards.read_held_out(self.folder, self.entries[language]["held_out"])

    def available_ids(self, language: str) -> float | None:
        """How many ids the language's shards hold."""
        return self.entries[language]["ids"]

    @property
    def bad_records(self) -> int:
        """How many records were skipped when the corpus was prepared."""
        return sum(entry["bad_records"] for entry in self.entries.values())

    def identity(self) -> Record:
        """The languages, and for each a checksum of its size and of its shards in their order."""
        identity: Record = {"languages": list(self.entries)}
        for language, entry in self.entries.items():
            digest = shards.checksum([entry["size"], entry["shards"]])
            identity[language] = f"prepared {digest[:16]}"
        return identity

    def fingerprints(self) -> dict[str, str]:
        """For each language, a hash of the checksums of its shards and its held-out documents."""
        return {
            language: shards.checksum([entry["shards"], entry["held_out"]])[:16]
            for language, entry in self.entries.items()
        }

    def summary(self) -> list[str]:
        """Describes each language, and warns of what the recipe asks for and the folder lacks."""
        self.form_check.warn(text for name in self.entries for text in self.held_out(name))
        self._warn_of_unused_settings()
        self._warn_of_repeated_text()
        lines = [self._heading(), *treatment_lines(self.recipe.data)]
        for language, entry in self.entries.items():
            origin = f"{entry['documents']:,} prepared documents ({entry['ids']:,} ids)"
            lines.append(self._language_line(language, origin))
        lines.append(f"  first document: {self._first_document()[:SHOWN_CHARACTERS]}")
        return lines

    def _first_document(self) -> str:
        opening = bytearray(4 * SHOWN_CHARACTERS)
        first_ring = next(ring for ring in self._rings if ring.paths)
        first_ring.read(0, memoryview(opening))
        document, _, _ = opening.partition(bytes([shards.DOCUMENT_END]))
        return self.codec.decode(bytes(document), "ignore")

    # Whether it suits the recipe

    def check(self, part: int = 0, parts: int = 1) -> None:
        """Compares the files with their checksums. Processes can share the work as `parts`."""
        files = []
        for entry in self.entries.values():
            files += [entry["held_out"], *shards.files_of(entry["shards"])]
        files.sort(key=lambda file: file["bytes"])  # so that the parts are about equal
        own_files: Iterable[shards.StoredFile] = files[part::parts]
        if part == 0:
            own_files = setup_progress(own_files, "Checking", unit="file")
        for file in own_files:
            shards.check_content(self.folder, file)

    def _refuse_other_inventory(self, codec: Codec) -> None:
        inventory = self.manifest["inventory"]
        if inventory["fingerprint"] != codec.maps.fingerprint:
            raise MyT5Error(
                f"{self.folder} was encoded with the inventory {inventory['name']} "
                f"({inventory['fingerprint']}), but this run has {codec.maps.name} "
                f"({codec.maps.fingerprint}); pass the same --byte-maps, or prepare it again"
            )

    def _refuse_other_treatment(self, data: DataSettings) -> None:
        """Refuses a recipe that would spell or convert documents otherwise than the shards do."""
        prepared = shards.data_settings(self.manifest)
        for name, wanted in (("spelled_share", data.spelled_share), ("normalise", data.form)):
            if prepared[name] == wanted:
                continue
            found = _as_setting(prepared[name])
            asked = _as_setting(wanted)
            raise MyT5Error(
                f"{self.folder} was prepared with data.{name}={found}, but this run has {asked}; "
                f"pass --set data.{name}={found}, or run `myt5 prepare` into another folder with "
                f"--set data.{name}={asked}"
            )

    def _chosen_entries(self, data: DataSettings) -> dict[str, Record]:
        """The manifest's entries of the languages that the recipe asks for."""
        available = self.manifest["languages"]
        languages = data.languages or list(available)
        missing = [language for language in languages if language not in available]
        if missing:
            found = ", ".join(available)
            raise MyT5Error(f"{self.folder} has no shards for {', '.join(missing)}; it has {found}")
        return {language: available[language] for language in languages}

    def _language_sizes(self, data: DataSettings) -> dict[str, float]:
        """The recipe's sizes, or those of the whole text, of which the shards may hold only a part."""
        if data.sizes:
            return sizes_of(list(self.entries), data.sizes)
        unit = data.size_unit
        if any(unit not in entry["size"] for entry in self.entries.values()):
            advice = "give data.sizes, or prepare it with this recipe"
            raise MyT5Error(f"{self.folder} has no sizes in {unit}; {advice}")
        return {language: entry["size"][unit] for language, entry in self.entries.items()}

    def _refuse_empty_languages(self) -> None:
        drawn = [language for language, share in self.shares.items() if share]
        empty = [language for language in drawn if not self.entries[language]["ids"]]
        if empty:
            raise MyT5Error(f"the data of {', '.join(empty)} holds no documents")

    def _warn_of_unused_settings(self) -> None:
        """Warns of settings that only apply to text, if the recipe asks for other values."""
        prepared = shards.data_settings(self.manifest)
        defaults = DataSettings()
        for name in _SETTINGS_FOR_TEXT:
            value = getattr(self.recipe.data, name)
            if value == prepared.get(name):
                continue
            # A default is no request, except that the validation figures depend on this one.
            if value == getattr(defaults, name) and name != "validation_documents":
                continue
            reason = "is shuffled whole"
            if name in prepared:
                reason = f"was prepared with {prepared[name]}"
            message = f"data.{name} has no effect on {self.folder}, which {reason}"
            warnings.warn(message, stacklevel=1)

    def _warn_of_repeated_text(self) -> None:
        """Warns of languages that the run would repeat although their source has more text."""
        tokens = run_tokens(self.recipe)
        repeated = []
        for language, entry in self.entries.items():
            if not entry["whole"] and entry["ids"] < tokens * self.shares[language]:
                repeated.append(language)
        if repeated:
            warnings.warn(
                f"{self.folder} holds only a part of {', '.join(repeated)}, which this run will "
                "repeat; for more text, prepare it with this recipe, or with --all",
                stacklevel=1,
            )


@dataclass(frozen=True)
class _ReadyBatch:
    """A batch that was made ahead, and each language's count of rows after it."""

    batch: Batch
    rows_taken: Integers


class _ShardRing:
    """One language's shards end to end, where the first follows the last again.

    Rows are read and not mapped, as mapped pages would count against a job's memory.
    """

    def __init__(self, folder: Path, language_shards: list[shards.Shard]) -> None:
        self.paths = [str(folder / shard["data"]["file"]) for shard in language_shards]
        self._starts = [0, *accumulate(shard["data"]["bytes"] for shard in language_shards)]

    def read(self, start: int, row: memoryview) -> None:
        """Fills `row` with the bytes from `start` on, which may lie in several shards."""
        while row:
            start %= self._starts[-1]
            shard = bisect_right(self._starts, start) - 1
            left_in_shard = self._starts[shard + 1] - start
            with open(self.paths[shard], "rb", buffering=0) as file:
                file.seek(start - self._starts[shard])
                size = file.readinto(row[:left_in_shard])
            if not size:
                raise MyT5Error(f"{self.paths[shard]} was cut short during the run")
            start += size
            row = row[size:]


def _as_setting(value: object) -> str:
    """A value as the user would write it after `--set`."""
    if value is None:
        return "none"
    return str(value)
