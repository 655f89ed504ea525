"""Raw text to corrupted batches on one core, beside stock's tokenizer alone."""

import gc
import tempfile
import time
from itertools import islice
from pathlib import Path
from typing import Any

from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

from myt5_hf.benchmarks.timing import in_fresh_process, seconds, spread
from myt5_hf.codec.codec import Codec, load_codec, with_codes
from myt5_hf.files.records import result_header
from myt5_hf.pretraining.corpora import find_corpora
from myt5_hf.pretraining.mixture import pack
from myt5_hf.pretraining.recipe import DataSettings, PretrainingRecipe
from myt5_hf.pretraining.streamed import Batches
from myt5_hf.process import describe_processor, reset_peak_resident, resident_mb

_STOCK_DOCUMENTS, _ROUNDS = 1500, 5


def _batches(folder: Path, codec: Codec) -> Batches:
    # Sampling in proportion to size makes a given number of batches one pass over every language.
    data = DataSettings(path=str(folder), sampling_exponent=1.0, validation_documents=0)
    return Batches(PretrainingRecipe(data=data), codec)


def _consume(batches: Batches, ids: int, first_step: int = 0) -> int:
    """Makes the paper's batches until they have taken `ids` ids, and returns how many they took."""
    per_batch = batches.recipe.batch_size * batches.objective.example_length
    steps = max(ids // per_batch, 1)
    for step in range(first_step, first_step + steps):
        batches.next(step)
    return steps * per_batch


def _peak_memory(folder: Path, byte_maps: str | None, ids: int) -> float | None:
    codec = load_codec(byte_maps).with_spelled(False)
    gc.collect()
    reset_peak_resident()
    before = resident_mb()
    _consume(_batches(folder, codec), ids)
    peak = resident_mb(peak=True)
    return before and peak and peak - before


def benchmark_pipeline(
    data: DataSettings, byte_maps: str | None, documents_per_language: int = 20_000
) -> dict[str, Any]:
    """Copies a sample of the corpus to plain text files, once and ten times over, and reads those."""
    codec = with_codes(load_codec(byte_maps), byte_maps)  # as in pretraining
    corpora = find_corpora(data)[0]
    sample = [
        [d.replace("\n", " ") for d in islice(c.reader(None, None), documents_per_language)] for c in corpora.values()
    ]
    documents = [document for found in sample for document in found]
    ids, size = len(pack(codec, documents)), len("\n".join(documents).encode())
    with tempfile.TemporaryDirectory() as temporary:
        root = Path(temporary)
        for copies in (1, 10):
            (root / str(copies)).mkdir()
            for index, found in enumerate(sample):
                (root / str(copies) / f"{index}.txt").write_text("".join(d + "\n" for d in found) * copies, "utf-8")
        memory = {
            copies: in_fresh_process(_peak_memory, root / str(copies), byte_maps, ids * copies) for copies in (1, 10)
        }
        codec.maps.write(root / "byte_maps.json")
        stock = StockTokenizer(str(root / "byte_maps.json"))
        gc.collect()
        gc.freeze()  # otherwise each collection walks stock's trie
        batches, speeds = _batches(root / "10", codec), []
        for index in range(_ROUNDS):
            texts = documents[index :: len(documents) // _STOCK_DOCUMENTS + 1] or documents
            theirs = len("\n".join(texts).encode()) / 1e6 / seconds(stock, texts)
            started = time.perf_counter()
            taken = _consume(batches, 2 * ids, index * ids)
            speeds.append((theirs, taken / ids * size / 1e6 / (time.perf_counter() - started)))
        gc.unfreeze()
    return {
        **result_header("pipeline_benchmark"),
        "inventory": codec.maps.name,
        "device": describe_processor(),
        "languages": len(corpora),
        "corpus_mb": size / 1e6,
        "stock_mb_per_second": spread([theirs for theirs, _ in speeds])["median"],
        "pipeline_mb_per_second": spread([ours for _, ours in speeds])["median"],
        "ratio": spread([ours / theirs for theirs, ours in speeds]),
        "memory_mb": memory[1],
        "memory_mb_at_ten_times": memory[10],
    }
