"""`myt5 bench generate`: times the `contenders` by turns, and compares them with the hardware.

There are two workloads. In correction the output nearly repeats the input, which suits drafts. In
translation it does not. Each is timed one sentence at a time, and in batches. Beam search has no drafts,
so it is timed on correction alone. Restricted contenders have a workload of their own: restoring marks.
"""

import math
import random
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import torch

from myt5_hf.benchmarks.contenders import EXPORTS, Timing, load, time_batch
from myt5_hf.benchmarks.settings import RESTRICTED, GenerateBenchmark
from myt5_hf.benchmarks.timing import fresh_worker, in_turn, seconds
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.corruptions import damaged_copy
from myt5_hf.decoding.compiled import WIDTH_MULTIPLE
from myt5_hf.decoding.projections import Projection
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import result_header
from myt5_hf.languages import ENGLISH
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.creating import save_untrained
from myt5_hf.model.devices import choose_device, describe_device, synchronise
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.scoring.intervals import interval, resampled_sums
from myt5_hf.tokenizer.plain import AnyTokenizer, encode_texts, is_spelling

if TYPE_CHECKING:
    from transformers import PreTrainedModel

# Only drafts care what the output is, so the other contenders are timed on correction alone.
_IN_EVERY_WORKLOAD = ("ours", "drafts")
# The hardware is measured on square matrices of this side, and the best of so many tries is taken.
_SIDE = 2048
_TRIES = 8
_FP32_BYTES = 4


class Limits(NamedTuple):
    """The best that the device can do for a model, in fp32."""

    step_seconds: float
    """To read once the weights that a decoder step needs."""
    encoder_token_seconds: float
    """For a token's matrix products in the encoder, and for its keys and values in the decoder."""
    gigabytes_a_second: float
    gigaflops: float


class _Round(NamedTuple):
    """One batch, which each contender generates."""

    workload: str
    texts: list[str]
    targets: list[str]


@dataclass
class _Series:
    """All rounds of one workload at one batch size."""

    workload: str
    batch: int
    timings: dict[str, list[Timing]]
    """By contender."""
    input_tokens: int = 0
    rounds: int = 0


def benchmark_generate(
    parallel: Mapping[str, Sequence[str]],
    settings: GenerateBenchmark,
) -> dict[str, Any]:
    """Runs the benchmark on sentences of this parallel text, with a model of random weights."""
    if EXPORTS.keys() & settings.contenders:
        require("ctranslate2")
    rounds = list(_rounds(parallel, settings))
    device = choose_device(settings.device)
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="myt5-bench-")))
        folders = _save_models(settings, scratch)
        model = load_torch_model(scratch / "model")
        tokenizer = load_tokenizer(scratch / "model")
        warm_up = ["Warm up"]
        workers = {}
        for name, folder in folders.items():
            workers[name] = stack.enter_context(fresh_worker())
            workers[name].submit(load, name, folder, str(device), settings.num_beams).result()
            workers[name].submit(time_batch, warm_up, encode_texts(tokenizer, warm_up)).result()
        limits_before = measure_limits(model, device)
        all_series = _time_rounds(rounds, workers, tokenizer)
        limits = _better(limits_before, measure_limits(model, device))
    return {
        **result_header("generate_benchmark"),
        "device": describe_device(device),
        "parameters": model.num_parameters(),
        "settings": without_paths(asdict(settings)),
        "spelled": is_spelling(tokenizer),
        "limits": limits._asdict(),
        "rows": [row for series in all_series for row in _rows(series, limits, device)],
        "seconds": [_raw_seconds(series) for series in all_series],
    }


def _rounds(parallel: Mapping[str, Sequence[str]], settings: GenerateBenchmark) -> Iterator[_Round]:
    """Draws batches of sentences, and yields each for every workload."""
    if ENGLISH not in parallel or len(parallel) < 2:
        raise MyT5Error(f"translation needs {ENGLISH} and another language")
    pairs: list[tuple[str, str]] = []
    for language, lines in parallel.items():
        if language != ENGLISH:
            pairs += filter(all, zip(parallel[ENGLISH], lines, strict=True))
    generator = random.Random(0)
    for size in [1] * settings.sentences + [settings.batch_size] * settings.batches:
        drawn = generator.choices(pairs, k=size)
        targets = [target for _, target in drawn]
        yield _Round("correction", [with_typos(text, generator) for text in targets], targets)
        if settings.num_beams == 1:
            yield _Round("translation", [english for english, _ in drawn], targets)
        if RESTRICTED.keys() & settings.contenders:
            yield _Round("marks", [damaged_copy(text, ["marks"]) for text in targets], targets)


def with_typos(text: str, generator: random.Random, count: int = 2) -> str:
    """Adds typos. Each drops a character, doubles it, or replaces it by another from the text."""
    characters = list(text)
    for place in generator.sample(range(len(text)), min(count, len(text) // 2)):
        characters[place] = generator.choice(("", text[place] * 2, generator.choice(text)))
    return "".join(characters)


def _save_models(settings: GenerateBenchmark, scratch: Path) -> dict[str, Path]:
    """Saves a random model and its exports, and returns each contender's folder."""
    save_untrained(scratch / "model", settings.size, load_codec(settings.byte_maps), 0)
    folders = dict.fromkeys(settings.contenders, scratch / "model")
    for name in filter(EXPORTS.__contains__, folders):
        from myt5_hf.publishing.export import export

        folders[name] = scratch / name
        export(Checkpoint(scratch / "model"), folders[name], EXPORTS[name])
    return folders


def _time_rounds(
    rounds: Sequence[_Round],
    workers: Mapping[str, Executor],
    tokenizer: AnyTokenizer,
) -> list[_Series]:
    all_series: dict[tuple[str, int], _Series] = {}
    for workload, texts, targets in progress_bar(rounds, unit="round"):
        names = [name for name in workers if _takes_part(name, workload)]
        empty = _Series(workload, len(texts), {name: [] for name in names})
        series = all_series.setdefault((workload, len(texts)), empty)
        series.input_tokens += sum(map(len, encode_texts(tokenizer, texts)))
        target_ids = encode_texts(tokenizer, targets)
        for name in in_turn(names, series.rounds):
            timing = workers[name].submit(time_batch, texts, target_ids).result()
            series.timings[name].append(timing)
        series.rounds += 1
    return list(all_series.values())


def _takes_part(contender: str, workload: str) -> bool:
    if contender in RESTRICTED:
        return workload == "marks"
    return workload == "correction" or contender in _IN_EVERY_WORKLOAD


def _raw_seconds(series: _Series) -> dict[str, object]:
    record: dict[str, object] = {"workload": series.workload, "batch": series.batch}
    for name, runs in series.timings.items():
        record[name] = [run.seconds for run in runs]
    return record


def _rows(series: _Series, limits: Limits, device: torch.device) -> Iterator[dict[str, Any]]:
    """Yields a row for each contender: its speed against the first one, and against the limits."""
    if not series.timings:
        return
    # A row for each round and a column for each contender, so that resampling keeps them paired.
    table = np.array([[run.seconds for run in runs] for runs in series.timings.values()]).T
    resampled = np.array(list(resampled_sums(table)))
    for column, (name, runs) in enumerate(series.timings.items()):
        total = sum(run.seconds for run in runs)
        row = {
            "workload": series.workload,
            "batch": series.batch,
            "contender": name,
            "ms": 1000 * total / (series.batch * len(runs)),
            "speedup": float(table[:, 0].sum() / total),
            "interval": interval(resampled[:, 0] / resampled[:, column]),
            "median_speedup": float(np.median(table[:, 0] / table[:, column])),
            "passes": sum(run.passes for run in runs) / len(runs),
            "reading_limit_pct": None,
            "product_limit_pct": None,
            "peak_memory_mb": None,
        }
        row |= _shares_of_limits(name, series, limits)
        if device.type == "cpu":
            row["peak_memory_mb"] = runs[-1].peak_memory_mb
        yield row


def _shares_of_limits(name: str, series: _Series, limits: Limits) -> dict[str, float]:
    """How near a contender's encoder and steps come to the limits, if their times can be told apart."""
    runs = series.timings[name]
    first_tokens = [run.first_token_seconds for run in runs if run.first_token_seconds is not None]
    if not first_tokens:
        return {}
    total = sum(run.seconds for run in runs)
    until_first_token = sum(first_tokens)
    passes = sum(run.passes for run in runs)
    step_seconds = (total - until_first_token) / max(passes - len(runs), 1)
    # Before its first token, a run has done the encoder's work and one decoder step.
    encoder_seconds = until_first_token - step_seconds * len(runs)
    if encoder_seconds <= 0:
        encoder_seconds = until_first_token

    shares = {}
    best_step_seconds = limits.step_seconds
    if EXPORTS.get(name) == "int8":
        best_step_seconds /= _FP32_BYTES
    else:
        best_encoder_seconds = limits.encoder_token_seconds * series.input_tokens
        shares["product_limit_pct"] = 100 * best_encoder_seconds / encoder_seconds
    if series.batch == 1:
        shares["reading_limit_pct"] = 100 * best_step_seconds / step_seconds
    return shares


# The limits of the hardware


@torch.inference_mode()
def measure_limits(model: "PreTrainedModel", device: torch.device) -> Limits:
    """Measures how fast the device reads weights and multiplies matrices, by its best route."""
    input_weights = 0  # used once for each input token
    step_weights = 0  # used at each decoder step
    for name, layer in model.named_modules():
        if not isinstance(layer, torch.nn.Linear):
            continue
        if name.startswith("encoder") or name.endswith(("EncDecAttention.k", "EncDecAttention.v")):
            input_weights += layer.weight.numel()
        else:
            step_weights += layer.weight.numel()

    rows = torch.rand(_SIDE, _SIDE, device=device)
    # One matrix with as many weights as a decoder step reads, in a shape that every route takes.
    outputs = WIDTH_MULTIPLE * math.ceil(step_weights / _SIDE / WIDTH_MULTIPLE)
    decoder = torch.nn.Linear(_SIDE, outputs, bias=False, device=device)
    projection = Projection(decoder)
    reading = [
        decoder.weight.sum,
        lambda: decoder.weight.sum(1),
        lambda: decoder(rows[:1]),
        lambda: projection(rows[:1]),
    ]
    step_seconds = _best_seconds(reading, device)

    square = torch.nn.Linear(_SIDE, _SIDE, bias=False, device=device)
    packed_square = Projection(square, repeated=True)
    multiplying = [lambda: square(rows), lambda: packed_square(rows)]
    flops = 2 * _SIDE**3 / _best_seconds(multiplying, device)
    return Limits(
        step_seconds=step_seconds,
        encoder_token_seconds=2 * input_weights / flops,
        gigabytes_a_second=_FP32_BYTES * step_weights / step_seconds / 1e9,
        gigaflops=flops / 1e9,
    )


def _best_seconds(routes: Sequence[Callable[[], object]], device: torch.device) -> float:
    def run_to_the_end(route: Callable[[], object]) -> None:
        route()
        synchronise(device)

    return min(seconds(run_to_the_end, route) for route in routes for _ in range(_TRIES))


def _better(one: Limits, other: Limits) -> Limits:
    """The better of two measurements of each limit, as a busy machine only makes them worse."""
    return Limits(
        step_seconds=min(one.step_seconds, other.step_seconds),
        encoder_token_seconds=min(one.encoder_token_seconds, other.encoder_token_seconds),
        gigabytes_a_second=max(one.gigabytes_a_second, other.gigabytes_a_second),
        gigaflops=max(one.gigaflops, other.gigaflops),
    )
