"""`myt5 bench tokenizer`: compares our tokenizer with transformers' and a byte-level BPE, in one run.

Sentences are shuffled, and each is given to a tokenizer once, so that no cache can have seen it.
"""

import gc
import random
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from pathlib import Path
from statistics import median
from typing import Any

from tokenizers import ByteLevelBPETokenizer, Tokenizer
from transformers import PreTrainedTokenizerBase, PreTrainedTokenizerFast
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

from myt5_hf.benchmarks.timing import existing_objects_frozen, in_fresh_process, seconds, spread
from myt5_hf.codec.backend import COMPILED
from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.codec.codec import load_codec
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.records import result_header
from myt5_hf.process import describe_processor, resident_mb
from myt5_hf.tokenizer.tokenizer import MyT5Tokenizer

Call = Callable[[PreTrainedTokenizerBase, list[Any]], object]
"""A way to use a tokenizer. It gets texts, the two sides of pairs, or rows of ids."""

_BATCH = 256
# In a round we get this many times as many sentences as transformers, so that our time is long enough to measure.
# `encode_packed`, which is for corpora, gets more still. With five rounds that uses up devtest.
_OUR_SHARE = 8
_PACKED_SHARE = 32
_OUR_LOADS = 3
_BPE_VOCABULARY = 32_000
_BPE_SENTENCES = 20_000

_LISTS = "tok(texts) to lists"
_PACKED = "encode_packed, 2 threads"
_DECODE = "batch_decode"
_PAIRS = "pairs"
_QUESTIONS = "pairs with offsets and overflow"


# The calls that are timed


def _padded_batches(tokenizer: PreTrainedTokenizerBase, texts: list[str]) -> None:
    for start in range(0, len(texts), _BATCH):
        tokenizer(texts[start : start + _BATCH], padding=True, return_tensors="pt")


def _one_by_one(tokenizer: PreTrainedTokenizerBase, texts: list[str]) -> None:
    for text in texts:
        tokenizer(text)


def _packed(tokenizer: PreTrainedTokenizerBase, texts: list[str]) -> object:
    if isinstance(tokenizer, MyT5Tokenizer):
        return tokenizer.encode_packed(texts, num_threads=2)
    return tokenizer(texts)


def _divided_offsets(tokenizer: PreTrainedTokenizerBase, texts: list[str]) -> object:
    if isinstance(tokenizer, MyT5Tokenizer):
        return tokenizer(texts, return_offsets_mapping=True, divide_offsets=True)
    return tokenizer(texts, return_offsets_mapping=True)


def _questions(tokenizer: PreTrainedTokenizerBase, sides: list[list[str]]) -> object:
    return tokenizer(
        *sides,
        truncation="only_second",
        max_length=384,
        stride=128,
        return_offsets_mapping=True,
        return_overflowing_tokens=True,
    )


_CALLS: dict[str, Call] = {
    _LISTS: lambda tokenizer, texts: tokenizer(texts),
    "tok(batch of 256) to padded tensors": _padded_batches,
    "tok(one sentence)": _one_by_one,
    _PACKED: _packed,
    _DECODE: lambda tokenizer, ids: tokenizer.batch_decode(ids),
}
# transformers' tokenizer has no offsets or windows, so these are compared with its `tok(texts)`.
_GENERAL_CALLS: dict[str, Call] = {
    _PAIRS: lambda tokenizer, sides: tokenizer(*sides),
    "offsets": lambda tokenizer, texts: tokenizer(texts, return_offsets_mapping=True),
    "divided offsets": _divided_offsets,
    _QUESTIONS: _questions,
}
_ALL_CALLS = _CALLS | _GENERAL_CALLS


# The benchmark


def benchmark_tokenizer(
    sentences: Sequence[str],
    byte_maps: str | None,
    rounds: int = 5,
) -> dict[str, Any]:
    """Times each call, and measures the time and the memory that loading takes."""
    ours = MyT5Tokenizer(load_codec(byte_maps))
    shares = (len(_ALL_CALLS) - 1) * _OUR_SHARE + _PACKED_SHARE
    share = min(len(sentences) // (rounds * shares), 2 * _BATCH)
    if not share:
        advice = "use all of FLORES devtest"
        raise MyT5Error(f"{len(sentences)} sentences are too few to time; {advice}")
    shuffled = random.Random(0).sample(list(sentences), len(sentences))
    bpe = _byte_level_bpe(shuffled[:_BPE_SENTENCES])

    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder, FILE_NAME))
        ours.codec.maps.write(path)
        stock_load = in_fresh_process(_load, StockTokenizer, path)
        # The bundled inventory is timed as users load it, compressed.
        our_path = path if byte_maps else None
        our_loads = [in_fresh_process(_load, MyT5Tokenizer, our_path) for _ in range(_OUR_LOADS)]
        stock = StockTokenizer(path)

    comparison = _Comparison(stock, ours, bpe, iter(shuffled), share, rounds)
    with existing_objects_frozen():
        timed = [comparison.row(name) for name in progress_bar(_ALL_CALLS)]
    loading = _loading_rows(stock_load, our_loads)
    return {
        **result_header("tokenizer_benchmark"),
        "inventory": ours.codec.maps.name,
        "spelled": ours.spelled,
        "device": describe_processor(),
        "compiled": COMPILED,
        "rows": [*timed[: len(_CALLS)], *loading, *timed[len(_CALLS) :]],
    }


def _byte_level_bpe(sentences: Sequence[str]) -> PreTrainedTokenizerFast:
    """Trains the second peer, in Rust, on the text that it is timed on. That can only help it."""
    trained = ByteLevelBPETokenizer()
    options = {"special_tokens": ["<pad>"], "show_progress": False}
    trained.train_from_iterator(sentences, _BPE_VOCABULARY, **options)
    backend = Tokenizer.from_str(trained.to_str())
    return PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="<pad>")


@dataclass(frozen=True)
class _Comparison:
    """Times the three tokenizers by turns, on sentences that none of them has been given yet."""

    stock: StockTokenizer
    ours: MyT5Tokenizer
    bpe: PreTrainedTokenizerFast
    unseen: Iterator[str]
    share: int
    """How many sentences transformers' tokenizer gets in a round."""
    rounds: int

    def row(self, name: str) -> dict[str, Any]:
        """Times one call, and returns its row of the result."""
        for tokenizer in (self.stock, self.ours, self.bpe):
            self._speed(name, tokenizer, ["Warm", "up"])
        our_share = _PACKED_SHARE if name == _PACKED else _OUR_SHARE
        stock = []
        ours = []
        bpe = []
        for _ in range(self.rounds):
            texts = list(islice(self.unseen, self.share * our_share))
            stock.append(self._speed(name, self.stock, texts[: self.share]))
            ours.append(self._speed(name, self.ours, texts))
            bpe.append(self._speed(name, self.bpe, texts[: self.share * _OUR_SHARE]))
        return {
            "call": name,
            "unit": "MB/s",
            "stock": median(stock),
            "ours": median(ours),
            "ratio": spread([our / their for our, their in zip(ours, stock, strict=True)]),
            "bpe": median(bpe),
            "bpe_ratio": spread([our / their for our, their in zip(ours, bpe, strict=True)]),
        }

    def _speed(self, name: str, tokenizer: PreTrainedTokenizerBase, texts: list[str]) -> float:
        """Times one call, in MB of text per second."""
        is_stock = tokenizer is self.stock
        if is_stock and name in _GENERAL_CALLS:
            name = _LISTS
        # Copied, so that they lie in memory in their order, as when they are read from a file.
        texts = [text.encode().decode() for text in texts]
        arguments: list[Any] = texts
        if name in (_PAIRS, _QUESTIONS):
            arguments = _sides(name, texts)
            texts = arguments[0] + arguments[1]
        elif name == _DECODE:
            encoder = self.ours if is_stock else tokenizer  # the same ids, and much sooner
            arguments = encoder(texts)["input_ids"]
        megabytes = len("".join(texts).encode()) / 1e6
        return megabytes / seconds(_ALL_CALLS[name], tokenizer, arguments)


def _sides(name: str, texts: list[str]) -> list[list[str]]:
    """Makes pairs of two sentences, or of a short question and a passage of up to seven."""
    if name == _PAIRS:
        second_texts = texts[1::2]
        return [texts[::2][: len(second_texts)], second_texts]
    groups = [texts[start : start + 8] for start in range(0, len(texts), 8)]
    questions = [group[0][:24] for group in groups]
    passages = [" ".join(group[1:]) for group in groups]
    return [questions, passages]


@dataclass(frozen=True)
class _Load:
    seconds: float
    """Until the first text is encoded and decoded."""
    memory_mb: float
    """What stays in use afterwards. It is 0 where the system does not tell."""


def _load(kind: type[PreTrainedTokenizerBase], path: str | None) -> _Load:
    gc.collect()
    before = resident_mb() or 0
    started = time.perf_counter()
    tokenizer = kind(path)
    tokenizer.decode(tokenizer.encode("Ready"))
    elapsed = time.perf_counter() - started
    gc.collect()
    after = resident_mb() or 0
    return _Load(elapsed, after - before)


def _loading_rows(stock: _Load, ours: list[_Load]) -> list[dict[str, Any]]:
    rows = [_cost_row("loading", "s", stock.seconds, [load.seconds for load in ours])]
    if stock.memory_mb:
        our_memory = [load.memory_mb for load in ours]
        rows.append(_cost_row("memory once loaded", "MB", stock.memory_mb, our_memory))
    return rows


def _cost_row(name: str, unit: str, stock: float, ours: list[float]) -> dict[str, Any]:
    """A row for a figure of which less is better."""
    ours = [max(value, 1e-3) for value in ours]  # a tiny inventory can measure as nothing
    return {
        "call": name,
        "unit": unit,
        "stock": stock,
        "ours": median(ours),
        "ratio": spread([stock / value for value in ours]),
        "bpe": None,
        "bpe_ratio": None,
    }
