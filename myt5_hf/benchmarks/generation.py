"""Makes inputs for correction out of clean text."""

import multiprocessing
import random
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from tqdm import tqdm

from myt5_hf.benchmarks.contenders import CONTENDERS, EXPORTS, Timing, load, time_batch
from myt5_hf.benchmarks.timing import seconds
from myt5_hf.codec.codec import load_codec
from myt5_hf.decoding.projections import Projection
from myt5_hf.errors import MyT5Error, require
from myt5_hf.files.recipes import without_paths
from myt5_hf.files.records import result_header
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.creating import save_untrained
from myt5_hf.model.devices import choose_device, describe_device, synchronise
from myt5_hf.model.loading import load_tokenizer, load_torch_model
from myt5_hf.scoring.intervals import interval, resampled_sums
from myt5_hf.tokenizer.plain import encode_texts, is_spelling


def with_typos(text: str, generator: random.Random, count: int = 2) -> str:
    """Each typo drops a character, doubles it, or puts another of the text's in its place."""
    characters = list(text)
    for place in generator.sample(range(len(text)), min(count, len(text) // 2)):
        characters[place] = generator.choice(("", text[place] * 2, generator.choice(text)))
    return "".join(characters)


_SIDE, _TRIES = 2048, 8


class Limits(NamedTuple):
    """In fp32."""

    step_seconds: float
    """To read once the weights that a decoder step needs."""
    encoder_token_seconds: float
    """For a token's matrix products in the encoder, and for its keys and values in the decoder."""
    gigabytes_a_second: float
    gigaflops: float


def _best(work: Callable[[], Any], device: torch.device) -> float:
    def to_the_end() -> None:
        work()
        synchronise(device)

    return min(seconds(to_the_end) for _ in range(_TRIES))


@torch.inference_mode()
def measure_limits(model: Any, device: torch.device) -> Limits:
    """Each rate is the best that any of the device's routes reaches on plain data."""
    sizes = {name: layer.weight.numel() for name, layer in model.named_modules() if isinstance(layer, torch.nn.Linear)}
    once = ("EncDecAttention.k", "EncDecAttention.v")
    for_input = sum(size for name, size in sizes.items() if name.startswith("encoder") or name.endswith(once))
    for_step = sum(sizes.values()) - for_input
    square, like_decoder = (
        torch.nn.Linear(_SIDE, outputs, bias=False, device=device) for outputs in (_SIDE, -(-for_step // _SIDE))
    )
    rows = torch.rand(_SIDE, _SIDE, device=device)
    packed, packed_square = Projection(like_decoder, repeated=True), Projection(square, repeated=True)
    reading = (like_decoder.weight.sum, lambda: like_decoder(rows[:1]), lambda: packed(rows[:1]))
    step = min(_best(work, device) for work in reading)
    rate = 2 * _SIDE**3 / min(_best(work, device) for work in (lambda: square(rows), lambda: packed_square(rows)))
    return Limits(step, 2 * for_input / rate, 4 * for_step / step / 1e9, rate / 1e9)


_ENGLISH = "eng_Latn"
# Only drafts care what the output is, so the second workload leaves out the rest.
_IN_TRANSLATION = ("ours", "drafts")


@dataclass(frozen=True)
class GenerateBenchmark:
    size: str = "small"
    byte_maps: str | None = None
    contenders: Sequence[str] = CONTENDERS
    """The first is the baseline."""
    sentences: int = 16
    batches: int = 3
    batch_size: int = 16
    device: str | None = None

    def __post_init__(self) -> None:
        if not self.contenders or set(self.contenders) - set(CONTENDERS):
            raise MyT5Error(f"the contenders are {', '.join(CONTENDERS)}, not {', '.join(self.contenders)}")


class _Round(NamedTuple):
    workload: str
    texts: list[str]
    targets: list[str]


def _rounds(parallel: Mapping[str, Sequence[str]], settings: GenerateBenchmark) -> Iterator[_Round]:
    if _ENGLISH not in parallel or len(parallel) < 2:
        raise MyT5Error(f"translation needs {_ENGLISH} and another language")
    others = (lines for language, lines in parallel.items() if language != _ENGLISH)
    pairs = [pair for lines in others for pair in zip(parallel[_ENGLISH], lines, strict=True) if all(pair)]
    generator = random.Random(0)
    for size in [1] * settings.sentences + [settings.batch_size] * settings.batches:
        english, targets = map(list, zip(*generator.choices(pairs, k=size), strict=True))
        yield _Round("correction", [with_typos(text, generator) for text in targets], targets)
        yield _Round("translation", english, targets)


def _folders(settings: GenerateBenchmark, scratch: Path) -> dict[str, Path]:
    save_untrained(scratch / "model", settings.size, load_codec(settings.byte_maps), 0)
    for name in filter(EXPORTS.__contains__, settings.contenders):
        from myt5_hf.publishing.export import export

        export(Checkpoint(scratch / "model"), scratch / name, EXPORTS[name])
    return {name: scratch / (name if name in EXPORTS else "model") for name in settings.contenders}


def benchmark_generate(parallel: Mapping[str, Sequence[str]], settings: GenerateBenchmark) -> dict[str, Any]:
    require(*["ctranslate2"] * bool(EXPORTS.keys() & settings.contenders))
    rounds, device = list(_rounds(parallel, settings)), choose_device(settings.device)
    timings: dict[tuple[str, int], dict[str, list[Timing]]] = {}
    input_tokens: dict[tuple[str, int], int] = {}
    with ExitStack() as stack:
        scratch = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="myt5-bench-")))
        folders, workers = _folders(settings, scratch), {}
        model, tokenizer = load_torch_model(scratch / "model"), load_tokenizer(scratch / "model")
        for name, folder in folders.items():
            workers[name] = stack.enter_context(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
            workers[name].submit(load, name, folder, str(device)).result()
            workers[name].submit(time_batch, ["Warm up"], encode_texts(tokenizer, ["Warm up"])).result()
        limits = measure_limits(model, device)
        for index, (workload, texts, targets) in enumerate(tqdm(rounds, unit="round")):
            key = workload, len(texts)
            found = timings.setdefault(
                key, {n: [] for n in workers if workload == "correction" or n in _IN_TRANSLATION}
            )
            input_tokens[key] = input_tokens.get(key, 0) + sum(map(len, encode_texts(tokenizer, texts)))
            for name in list(found)[:: -1 if index // 2 % 2 else 1]:  # in both orders, so that drift hits all alike
                found[name].append(workers[name].submit(time_batch, texts, encode_texts(tokenizer, targets)).result())
        later = measure_limits(model, device)
    limits = Limits(*map(min, limits[:2], later[:2]), *map(max, limits[2:], later[2:]))
    return {
        **result_header("generate_benchmark"),
        "device": describe_device(device),
        "parameters": model.num_parameters(),
        "settings": without_paths(asdict(settings)),
        "spelled": is_spelling(tokenizer),
        "limits": limits._asdict(),
        "rows": [
            row for key, found in timings.items() for row in _rows(*key, found, input_tokens[key], limits, device)
        ],
        "seconds": [
            {"workload": workload, "batch": batch} | {name: [run.seconds for run in found[name]] for name in found}
            for (workload, batch), found in timings.items()
        ],
    }


def _rows(
    workload: str, batch: int, found: dict[str, list[Timing]], input_tokens: int, limits: Limits, device: Any
) -> Iterator[dict[str, Any]]:
    table = np.array([[run.seconds for run in runs] for runs in found.values()]).T
    if not found:
        return
    resampled = np.array(list(resampled_sums(table)))
    for column, (name, runs) in enumerate(found.items()):
        total, first, passes = (sum(values) for values in list(zip(*runs, strict=True))[:3])
        step, in_fp32 = (total - first) / max(passes - len(runs), 1), EXPORTS.get(name, "fp32") == "fp32"
        encoder = max(first - step * len(runs), 0) or first
        yield {
            "workload": workload,
            "batch": batch,
            "contender": name,
            "ms": 1000 * total / (batch * len(runs)),
            "speedup": float(table[:, 0].sum() / total),
            "interval": interval(resampled[:, 0] / resampled[:, column]),
            "passes": passes / len(runs),
            "reading_limit_pct": 100 * limits.step_seconds / (1 if in_fp32 else 4) / step if batch == 1 else None,
            "product_limit_pct": 100 * limits.encoder_token_seconds * input_tokens / encoder if in_fp32 else None,
            "peak_memory_mb": runs[-1].peak_memory_mb if device.type == "cpu" else None,
        }
