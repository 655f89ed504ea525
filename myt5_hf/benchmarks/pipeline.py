"""`myt5 bench pipeline`: from raw text to pretraining batches, compared with transformers' tokenizer alone.

It runs on one core. It also checks that memory does not grow with the corpus, by reading a sample
once and then ten times over.
"""

import gc
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

from myt5_hf.benchmarks.timing import existing_objects_frozen, in_fresh_process, seconds, spread
from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.codec.codec import Codec, load_codec, with_codes
from myt5_hf.files.records import result_header
from myt5_hf.pretraining.corpora import find_corpora
from myt5_hf.pretraining.mixture import pack
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe
from myt5_hf.pretraining.streamed import Batches
from myt5_hf.process import describe_processor, reset_peak_resident, resident_mb

_ROUNDS = 5
# transformers' tokenizer is slow, so in a round it gets only about this many documents.
_STOCK_DOCUMENTS = 1500


@dataclass(frozen=True)
class _Speeds:
    """One round, in MB of text per second."""

    stock: float
    ours: float


def benchmark_pipeline(
    data: DataSettings,
    byte_maps: str | None,
    documents_per_language: int = 20_000,
) -> dict[str, Any]:
    """Runs the benchmark on the start of each language, which it first copies to plain files."""
    codec = with_codes(load_codec(byte_maps), byte_maps)  # as in pretraining
    corpora = find_corpora(data)[0]
    by_language = []
    for corpus in corpora.values():
        start = islice(corpus.reader(None, None), documents_per_language)
        by_language.append([document.replace("\n", " ") for document in start])
    documents = [document for found in by_language for document in found]
    ids = len(pack(codec, documents))

    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        once = _write_copies(by_language, root, 1)
        ten_times = _write_copies(by_language, root, 10)
        memory = in_fresh_process(_peak_memory, once, byte_maps, ids)
        memory_at_ten_times = in_fresh_process(_peak_memory, ten_times, byte_maps, 10 * ids)
        codec.maps.write(root / FILE_NAME)
        stock = StockTokenizer(str(root / FILE_NAME))
        with existing_objects_frozen():
            rounds = list(_time_rounds(stock, _batches(ten_times, codec), documents, ids))
    return {
        **result_header("pipeline_benchmark"),
        "inventory": codec.maps.name,
        "device": describe_processor(),
        "languages": len(corpora),
        "corpus_mb": _megabytes(documents),
        "stock_mb_per_second": median(speeds.stock for speeds in rounds),
        "pipeline_mb_per_second": median(speeds.ours for speeds in rounds),
        "ratio": spread([speeds.ours / speeds.stock for speeds in rounds]),
        "memory_mb": memory,
        "memory_mb_at_ten_times": memory_at_ten_times,
    }


def _write_copies(by_language: list[list[str]], root: Path, copies: int) -> Path:
    """Writes a folder with a file for each language, which holds its documents so many times."""
    folder = root / str(copies)
    folder.mkdir()
    for index, documents in enumerate(by_language):
        text = "".join(f"{document}\n" for document in documents)
        (folder / f"{index}.txt").write_text(text * copies, "utf-8")
    return folder


def _time_rounds(
    stock: StockTokenizer,
    batches: Batches,
    documents: list[str],
    ids: int,
) -> Iterator[_Speeds]:
    """Times both by turns. The documents come to `ids` ids, and a round takes twice as many."""
    megabytes = _megabytes(documents)
    stride = len(documents) // _STOCK_DOCUMENTS + 1
    for index in range(_ROUNDS):
        texts = documents[index::stride] or documents
        stock_speed = _megabytes(texts) / seconds(stock, texts)
        started = time.perf_counter()
        taken = _consume(batches, 2 * ids, first_step=index * ids)
        elapsed = time.perf_counter() - started
        yield _Speeds(stock_speed, taken / ids * megabytes / elapsed)


def _peak_memory(folder: Path, byte_maps: str | None, ids: int) -> float | None:
    """The memory that making batches takes, beyond the inventory. None where it is not known."""
    codec = load_codec(byte_maps).with_spelled(False)
    gc.collect()
    reset_peak_resident()
    before = resident_mb()
    _consume(_batches(folder, codec), ids)
    peak = resident_mb(peak=True)
    if before is None or peak is None:
        return None
    return peak - before


def _batches(folder: Path, codec: Codec) -> Batches:
    # Sampling in proportion to size makes a given number of batches one pass over every language.
    data = DataSettings(path=str(folder), sampling_exponent=1.0, validation_documents=0)
    return Batches(PretrainingRecipe(data=data), codec)


def _consume(batches: Batches, ids: int, first_step: int = 0) -> int:
    """Makes the paper's batches until they have taken about `ids` ids, and returns how many."""
    per_batch = batches.recipe.batch_size * batches.objective.example_length
    steps = max(ids // per_batch, 1)
    for step in range(first_step, first_step + steps):
        batches.next(step)
    return steps * per_batch


def _megabytes(documents: list[str]) -> float:
    return len("\n".join(documents).encode()) / 1e6
