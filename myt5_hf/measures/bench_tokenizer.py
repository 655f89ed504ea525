"""Our tokenizer beside transformers' own, in one run."""

import gc
import random
import tempfile
import time
from collections.abc import Callable, Sequence
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

from tqdm import tqdm
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

from myt5_hf.codec.backend import COMPILED
from myt5_hf.codec.codec import load_codec
from myt5_hf.errors import MyT5Error
from myt5_hf.inputs.results import describe_processor, result_header
from myt5_hf.measures.timing import in_fresh_process, seconds, spread
from myt5_hf.memory import resident_mb
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

_BATCH = 256
_PACKED = "encode_packed, 2 threads"
# In a round we get this many times stock's sentences, so that our time is long enough to measure, and
# `encode_packed`, which is for corpora, gets more still. With five rounds that uses up devtest.
_OUR_SHARE, _PACKED_SHARE = 8, 48
_CALLS: dict[str, Callable[[Any, list[str]], Any]] = {
    "tok(texts) to lists": lambda tok, texts: tok(texts),
    "tok(batch of 256) to padded tensors": lambda tok, texts: sum(
        len(tok(texts[start : start + _BATCH], padding=True, return_tensors="pt"))
        for start in range(0, len(texts), _BATCH)
    ),
    "tok(one sentence)": lambda tok, texts: sum(len(tok(text)) for text in texts),
    _PACKED: lambda tok, texts: (
        tok.encode_packed(texts, num_threads=2) if isinstance(tok, MyT5Tokenizer) else tok(texts)
    ),
}
_DECODE = "batch_decode"


def _load(is_stock: bool, path: str | None) -> tuple[float, float | None]:
    """Seconds until the first text is encoded and decoded, and the memory that stays."""
    gc.collect()
    before, started = resident_mb(), time.perf_counter()
    tokenizer = (StockTokenizer if is_stock else MyT5Tokenizer)(path)
    tokenizer.decode(tokenizer.encode("Ready"))
    elapsed = time.perf_counter() - started
    gc.collect()
    after = resident_mb()
    return elapsed, before and after and after - before


def benchmark_tokenizer(sentences: Sequence[str], byte_maps: str | None, rounds: int = 5) -> dict[str, Any]:
    """Sentences are shuffled, and each is given to a tokenizer once, so that no cache can have seen it."""
    ours = MyT5Tokenizer(load_codec(byte_maps))
    size = min(len(sentences) // (rounds * (len(_CALLS) * _OUR_SHARE + _PACKED_SHARE)), 2 * _BATCH)
    if not size:
        raise MyT5Error(f"{len(sentences)} sentences are too few to time; use all of FLORES devtest")
    unseen = iter(random.Random(0).sample(list(sentences), len(sentences)))
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, "byte_maps.json"))
        ours.codec.maps.write(path)
        stock_load = in_fresh_process(_load, True, path)
        # The bundled inventory is timed as users load it, compressed.
        our_loads = [in_fresh_process(_load, False, byte_maps and path) for _ in range(3)]
        stock = StockTokenizer(path)
    gc.collect()
    gc.freeze()  # otherwise each collection walks stock's trie, on both tokenizers' time
    try:
        rows = [_compare(name, stock, ours, unseen, size, rounds) for name in tqdm([*_CALLS, _DECODE], unit="call")]
    finally:
        gc.unfreeze()
    for index, (name, unit) in enumerate((("loading", "s"), ("memory once loaded", "MB"))):
        if stock_load[index]:
            values = [max(load[index], 1e-3) for load in our_loads]
            ratio = spread([stock_load[index] / value for value in values])
            rows.append(
                {"call": name, "unit": unit, "stock": stock_load[index], "ours": median(values), "ratio": ratio}
            )
    header = result_header("tokenizer_benchmark")
    return header | {
        "inventory": ours.codec.maps.name,
        "device": describe_processor(),
        "compiled": COMPILED,
        "rows": rows,
    }


def _compare(name: str, stock: Any, ours: Any, unseen: Any, size: int, rounds: int) -> dict[str, Any]:
    def speed(tokenizer: Any, texts: list[str]) -> float:
        texts = [
            text.encode().decode() for text in texts
        ]  # laid out in memory in their order, as when read from a file
        if name == _DECODE:
            elapsed = seconds(tokenizer.batch_decode, ours(texts)["input_ids"])
        else:
            elapsed = seconds(_CALLS[name], tokenizer, texts)
        return len("".join(texts).encode()) / 1e6 / elapsed

    speeds = []
    for tokenizer in (stock, ours):
        speed(tokenizer, ["Warm", "up"])
    for _ in range(rounds):
        texts = list(islice(unseen, size * (_PACKED_SHARE if name == _PACKED else _OUR_SHARE)))
        speeds.append((speed(stock, texts[:size]), speed(ours, texts)))
    stock_speeds, our_speeds = zip(*speeds, strict=True)
    ratio = spread([our / their for their, our in speeds])
    return {"call": name, "unit": "MB/s", "stock": median(stock_speeds), "ours": median(our_speeds), "ratio": ratio}
