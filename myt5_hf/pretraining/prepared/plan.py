"""Decides how much of each language `myt5 prepare` takes, and how its files are divided into jobs.

The plan depends on the recipe and the data alone, so that several machines agree without talking.
"""

import hashlib
import json
import math
import re
from itertools import islice
from pathlib import Path

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import normalised
from myt5_hf.compat.releases import DATA_RULES
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import Record
from myt5_hf.pretraining.corpora import (
    fingerprints_of,
    measure_sizes,
    revision_of,
    setup_progress,
    sizes_of,
)
from myt5_hf.pretraining.mixture import language_shares
from myt5_hf.pretraining.objectives import create_objective
from myt5_hf.pretraining.prepared.shards import HELD_OUT, StoredFile, write_stored
from myt5_hf.pretraining.readers import Corpus, Position, read_opening, reader_from_start
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe
from myt5_hf.pretraining.remote_readers import DatasetCorpus

PARTITION_BYTES = 16 << 20
"""A language gets one more partition, and so one more job, for each such amount that is taken."""
_MOST_PARTITIONS = 256
# Languages are drawn at random, so one may come up more often than its share. So many standard
# deviations more are taken.
_SPARE_DEVIATIONS = 6
_LONGEST_NAME = 40


def plan_settings(recipe: PretrainingRecipe, codec: Codec, everything: bool) -> Record:
    """All settings that must be the same to resume preparing a folder."""
    data = without_paths(as_plain(recipe.data))
    for name in ("path", "shuffle_documents", "skip_bad_records"):
        del data[name]
    if recipe.data.path:
        del data["dataset"]
    data["normalise"] = recipe.data.form

    run = None
    if not everything:
        run = {
            "steps": recipe.steps,
            "batch_size": recipe.batch_size,
            "example_length": create_objective(recipe.objective).example_length,
        }
    inventory = {"name": codec.maps.name, "fingerprint": codec.maps.fingerprint}
    return {"inventory": inventory, "data": data, "run": run}


def make_plan(recipe: PretrainingRecipe, settings: Record, corpora: dict[str, Corpus], folder: Path) -> Record:
    """Makes the plan, and writes the held-out documents, after which each language's jobs start."""
    data = recipe.data
    sizes_by_unit = _measure(data, corpora)
    sizes = sizes_of(list(corpora), data.sizes or sizes_by_unit[data.size_unit])
    shares = language_shares(recipe, sizes)
    if not any(shares.values()):
        raise MyT5Error(f"the files in {data.path} are empty")

    languages = {}
    for index, (language, corpus) in enumerate(setup_progress(corpora.items(), "Opening")):
        prefix = _file_prefix(index, language)
        held_out, start = write_held_out(recipe, corpus, folder, prefix)
        size = {unit: found[language] for unit, found in sizes_by_unit.items()}
        wanted_ids = None
        if settings["run"]:
            wanted_ids = needed_ids(settings["run"], shares[language])
        languages[language] = {
            "prefix": prefix,
            "corpus": corpus.identity(),
            "size": size,
            "held_out": held_out,
            "start": start,
            "quotas": _quotas(corpus, start, size.get("bytes", 0), wanted_ids),
        }
    return {
        "settings": settings,
        "revision": revision_of(corpora),
        "languages": languages,
        "data_rules": DATA_RULES,
        "fingerprints": fingerprints_of(corpora),
    }


def needed_ids(run: Record, share: float) -> int:
    """How many ids a run may read of a language with this share, with some to spare."""
    rows = run["steps"] * run["batch_size"] * share
    deviation = math.sqrt(rows * (1 - share))  # of the binomial distribution
    if share < 1:
        deviation += 1  # for rare languages, whose counts have a longer tail
    return math.ceil(rows + _SPARE_DEVIATIONS * deviation) * run["example_length"]


def write_held_out(recipe: PretrainingRecipe, corpus: Corpus, folder: Path, prefix: str) -> tuple[StoredFile, Position]:
    """Writes a language's held-out documents. Returns their file, and the position after them."""
    count = read_opening(corpus, recipe.data).held_out_count
    reader = reader_from_start(corpus, recipe.data)
    documents = iter(reader)
    with write_stored(folder, f"{HELD_OUT}/{prefix}.jsonl") as file:
        for text in islice(documents, count):
            file.write(_held_out_line(text, recipe.data))
    return file.stored(), reader.position()


def starts_with_held_out(corpus: Corpus, data: DataSettings, held_out: StoredFile) -> bool:
    """Whether the corpus still starts with the documents that were written to this file."""
    opening = read_opening(corpus, data)
    digest = hashlib.sha256()
    for text in opening.documents[: opening.held_out_count]:
        digest.update(_held_out_line(text, data))
    return digest.hexdigest() == held_out["sha256"]


def _held_out_line(text: str, data: DataSettings) -> bytes:
    record = {"text": normalised(text, data.form)}
    return json.dumps(record, ensure_ascii=False).encode() + b"\n"


def _measure(data: DataSettings, corpora: dict[str, Corpus]) -> dict[str, dict[str, float]]:
    """The languages' sizes by unit: always in bytes, and in the recipe's unit."""
    if data.sizes and any(isinstance(corpus, DatasetCorpus) for corpus in corpora.values()):
        return {}  # `datasets` may be unable to tell, and such a corpus is not divided anyway
    sizes = {"bytes": measure_sizes(corpora, "bytes")}
    if data.size_unit != "bytes":
        sizes[data.size_unit] = measure_sizes(corpora, data.size_unit)
    return sizes


def _file_prefix(index: int, language: str) -> str:
    """The start of a language's file names, which is safe on any file system."""
    safe_name = re.sub("[^A-Za-z0-9_-]", "_", language)
    return f"{index:03d}-{safe_name[:_LONGEST_NAME]}"


def _quotas(corpus: Corpus, start: Position, size_bytes: float, wanted_ids: int | None) -> list[int | None]:
    """How many ids to take from each partition, in proportion to its size. None means all."""
    taken_bytes = min(wanted_ids or math.inf, size_bytes)
    most = min(int(taken_bytes // PARTITION_BYTES) + 1, _MOST_PARTITIONS)
    weights = [partition.stored_bytes for partition in corpus.partitions(start, most)]
    if wanted_ids is None:
        return [None] * len(weights)
    total = max(sum(weights), 1)
    return [(wanted_ids * weight + total - 1) // total for weight in weights]  # rounded up
