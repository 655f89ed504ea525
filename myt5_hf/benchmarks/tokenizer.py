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

from tokenizers import ByteLevelBPETokenizer, Tokenizer
from tqdm import tqdm
from transformers import PreTrainedTokenizerFast
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

from myt5_hf.benchmarks.timing import in_fresh_process, seconds, spread
from myt5_hf.codec.backend import COMPILED
from myt5_hf.codec.codec import load_codec
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import result_header
from myt5_hf.process import describe_processor, resident_mb
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

_BATCH = 256
_PACKED, _DECODE = "encode_packed, 2 threads", "batch_decode"
# In a round we get this many times stock's sentences, so that our time is long enough to measure, and
# `encode_packed`, which is for corpora, gets more still. With five rounds that uses up devtest.
_OUR_SHARE, _PACKED_SHARE = 8, 32
_BPE_VOCABULARY, _BPE_SENTENCES = 32_000, 20_000
_QA_OPTIONS = {"truncation": "only_second", "max_length": 384, "stride": 128, "return_overflowing_tokens": True}
Call = Callable[[Any, Any], Any]
_CALLS: dict[str, Call] = {
    "tok(texts) to lists": lambda tok, texts: tok(texts),
    "tok(batch of 256) to padded tensors": lambda tok, texts: sum(
        len(tok(texts[start : start + _BATCH], padding=True, return_tensors="pt"))
        for start in range(0, len(texts), _BATCH)
    ),
    "tok(one sentence)": lambda tok, texts: sum(len(tok(text)) for text in texts),
    _PACKED: lambda tok, texts: (
        tok.encode_packed(texts, num_threads=2) if isinstance(tok, MyT5Tokenizer) else tok(texts)
    ),
    _DECODE: lambda tok, ids: tok.batch_decode(ids),
}
# Stock has no offsets or windows, so these are set against its `tok(texts)`.
_GENERAL_CALLS: dict[str, Call] = {
    "pairs": lambda tok, texts: tok(*texts),
    "offsets": lambda tok, texts: tok(texts, return_offsets_mapping=True),
    "divided offsets": lambda tok, texts: tok(texts, return_offsets_mapping=True, **_divided(tok)),
    "pairs with offsets and overflow": lambda tok, texts: tok(*texts, return_offsets_mapping=True, **_QA_OPTIONS),
}


def _divided(tokenizer: Any) -> dict[str, bool]:
    return {"divide_offsets": True} if isinstance(tokenizer, MyT5Tokenizer) else {}


def _arguments(name: str, texts: list[str], tokenizer: Any) -> tuple[Any, int]:
    """What the call takes, and the bytes of text in it."""
    texts = [text.encode().decode() for text in texts]  # laid out in memory in their order, as when read from a file
    if name == "pairs":
        firsts, seconds = texts[::2], texts[1::2]
        sides = [firsts[: len(seconds)], seconds]
    elif name.startswith("pairs"):  # a short question, and a passage of up to seven sentences
        sides = [[text[:24] for text in texts[::8]], [" ".join(texts[i + 1 : i + 8]) for i in range(0, len(texts), 8)]]
    else:
        return tokenizer(texts)["input_ids"] if name == _DECODE else texts, len("".join(texts).encode())
    return sides, sum(len("".join(side).encode()) for side in sides)


def _byte_level_bpe(sentences: Sequence[str]) -> Any:
    """The second peer, in Rust. It is trained on the text that it is timed on, which can only help it."""
    backend = ByteLevelBPETokenizer()
    backend.train_from_iterator(sentences, _BPE_VOCABULARY, special_tokens=["<pad>"], show_progress=False)
    return PreTrainedTokenizerFast(tokenizer_object=Tokenizer.from_str(backend.to_str()), pad_token="<pad>")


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
    shares = (len(_CALLS) + len(_GENERAL_CALLS) - 1) * _OUR_SHARE + _PACKED_SHARE
    if not (size := min(len(sentences) // (rounds * shares), 2 * _BATCH)):
        raise MyT5Error(f"{len(sentences)} sentences are too few to time; use all of FLORES devtest")
    shuffled = random.Random(0).sample(list(sentences), len(sentences))
    unseen, bpe = iter(shuffled), _byte_level_bpe(shuffled[:_BPE_SENTENCES])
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
        timed = [_compare(name, stock, ours, bpe, unseen, size, rounds) for name in tqdm(_CALLS | _GENERAL_CALLS)]
    finally:
        gc.unfreeze()
    rows = timed[: len(_CALLS)]
    for index, (name, unit) in enumerate((("loading", "s"), ("memory once loaded", "MB"))):
        if stock_load[index]:
            values = [max(load[index], 1e-3) for load in our_loads]
            ratio = spread([stock_load[index] / value for value in values])
            rows.append(
                {"call": name, "unit": unit, "stock": stock_load[index], "ours": median(values), "ratio": ratio}
                | {"bpe": None, "bpe_ratio": None}
            )
    header = result_header("tokenizer_benchmark")
    return header | {
        "inventory": ours.codec.maps.name,
        "spelled": ours.spelled,
        "device": describe_processor(),
        "compiled": COMPILED,
        "rows": rows + timed[len(_CALLS) :],
    }


def _compare(name: str, stock: Any, ours: Any, bpe: Any, unseen: Any, size: int, rounds: int) -> dict[str, Any]:
    def speed(tokenizer: Any, texts: list[str]) -> float:
        call = name if name in _CALLS or tokenizer is not stock else next(iter(_CALLS))
        arguments, text_bytes = _arguments(call, texts, ours if tokenizer is stock else tokenizer)
        return text_bytes / 1e6 / seconds((_CALLS | _GENERAL_CALLS)[call], tokenizer, arguments)

    speeds = []
    for tokenizer in (stock, ours, bpe):
        speed(tokenizer, ["Warm", "up"])
    for _ in range(rounds):
        texts = list(islice(unseen, size * (_PACKED_SHARE if name == _PACKED else _OUR_SHARE)))
        speeds.append((speed(stock, texts[:size]), speed(ours, texts), speed(bpe, texts[: size * _OUR_SHARE])))
    stock_speeds, our_speeds, bpe_speeds = zip(*speeds, strict=True)
    return {
        "call": name,
        "unit": "MB/s",
        "stock": median(stock_speeds),
        "ours": median(our_speeds),
        "ratio": spread([our / their for their, our, _ in speeds]),
        "bpe": median(bpe_speeds),
        "bpe_ratio": spread([our / their for _, our, their in speeds]),
    }
