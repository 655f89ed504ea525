"""Decides how much of each language to take, and in which lanes. It depends on recipe and data alone, so that
machines agree without talking."""

import json
import math
import re
from itertools import islice
from pathlib import Path
from typing import Any

from tqdm import tqdm

from myt5_hf.codec.codec import Codec
from myt5_hf.codec.unicode_form import normalised
from myt5_hf.errors import MyT5Error
from myt5_hf.files.recipes import as_plain, without_paths
from myt5_hf.files.records import Record
from myt5_hf.pretraining.corpora import measure, revision_of, sizes_of
from myt5_hf.pretraining.mixture import language_shares
from myt5_hf.pretraining.objectives import create_objective
from myt5_hf.pretraining.prepared.shards import HELD_OUT, StoredFile, write_stored
from myt5_hf.pretraining.readers import Corpus, DatasetCorpus, read_opening
from myt5_hf.pretraining.recipe import PretrainingRecipe

LANE_BYTES, _MOST_LANES = 16 << 20, 256
# Languages are drawn at random, so one may come up more often than its share.
_SPARE_DEVIATIONS = 6


def plan_settings(recipe: PretrainingRecipe, codec: Codec, everything: bool) -> Record:
    """All that must be the same for a folder to be gone on with."""
    data = without_paths(as_plain(recipe.data))
    for name in ("path", "shuffle_documents", "skip_bad_records", *["dataset"] * bool(recipe.data.path)):
        del data[name]
    data["normalise"] = recipe.data.form
    run = {"steps": recipe.steps, "batch_size": recipe.batch_size}
    run["example_length"] = create_objective(recipe.objective).example_length
    inventory = {"name": codec.maps.name, "fingerprint": codec.maps.fingerprint}
    return {"inventory": inventory, "data": data, "run": None if everything else run}


def needed_ids(run: Record, share: float) -> int:
    rows = run["steps"] * run["batch_size"] * share
    return math.ceil(rows + _SPARE_DEVIATIONS * (math.sqrt(rows * (1 - share)) + (share < 1))) * run["example_length"]


def make_plan(recipe: PretrainingRecipe, settings: Record, corpora: dict[str, Corpus], folder: Path) -> Record:
    """Writes the held-out documents too."""
    data, sizes = recipe.data, {}
    if not (data.sizes and any(isinstance(corpus, DatasetCorpus) for corpus in corpora.values())):
        sizes = {unit: measure(corpora, unit) for unit in dict.fromkeys(["bytes", data.size_unit])}
    shares = language_shares(recipe, sizes_of(list(corpora), data.sizes or sizes[data.size_unit]))
    if not any(shares.values()):
        raise MyT5Error(f"the files in {data.path} are empty")
    languages = {}
    for index, (language, corpus) in enumerate(tqdm(corpora.items(), "Opening", unit="language", delay=2)):
        prefix = f"{index:03d}-{re.sub('[^A-Za-z0-9_-]', '_', language)[:40]}"
        held_out, start = write_held_out(recipe, corpus, folder, prefix)
        wanted = settings["run"] and needed_ids(settings["run"], shares[language])
        amount = min(wanted or math.inf, sizes["bytes"][language] if sizes else 0)
        weights = [lane.stored_bytes for lane in corpus.lanes(start, min(int(amount // LANE_BYTES) + 1, _MOST_LANES))]
        languages[language] = {
            "prefix": prefix,
            "corpus": corpus.identity(),
            "size": {unit: found[language] for unit, found in sizes.items()},
            "held_out": held_out,
            "start": start,
            "quotas": [wanted and -(-wanted * weight // (sum(weights) or 1)) for weight in weights],
        }
    return {"settings": settings, "revision": revision_of(corpora), "languages": languages}


def write_held_out(recipe: PretrainingRecipe, corpus: Corpus, folder: Path, prefix: str) -> tuple[StoredFile, Any]:
    """Returns their file, and the position after them."""
    count = read_opening(corpus, recipe.data)[0]
    reader = corpus.reader(None, (lambda error: None) if recipe.data.skip_bad_records else None)
    documents = iter(reader)
    with write_stored(folder, f"{HELD_OUT}/{prefix}.jsonl") as file:
        for text in islice(documents, count):
            record = {"text": normalised(text, recipe.data.form)}
            file.write(json.dumps(record, ensure_ascii=False).encode() + b"\n")
    return file.stored(), reader.position()
