"""The ways to generate that `bench generate` times. Each lives in a process of its own, for its peak memory.

Outputs are held to the targets, so time does not depend on the weights. CTranslate2 is held to their lengths.
"""

import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from myt5_hf.codec.layout import EOS_ID
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer, load_torch_model, plain_tokenizer
from myt5_hf.process import resident_mb
from myt5_hf.tokenizer.plain import encode_texts

EXPORTS = {"ctranslate2-fp32": "fp32", "ctranslate2-int8": "int8"}
CONTENDERS = ("obvious", "layers", "ours", "drafts", *EXPORTS)
Rows = Sequence[Sequence[int]]


class Timing(NamedTuple):
    seconds: float
    first_token_seconds: float
    passes: int
    peak_memory_mb: float | None


class _FirstToken:
    def __init__(self) -> None:
        self.time = 0.0

    def __call__(self, token: Any = None) -> bool:
        self.time = self.time or time.perf_counter()
        return False


def _torch_model(folder: Path, device: str) -> Any:
    return load_torch_model(folder, dtype="float32").to(device).eval()


class _Obvious:
    """transformers' tokenizer and `model.generate`."""

    def __init__(self, folder: Path, device: str) -> None:
        from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer

        self.model, self.tokenizer = _torch_model(folder, device), MyT5Tokenizer.from_pretrained(folder)

    def __call__(self, texts: list[str], targets: Rows, first: _FirstToken) -> int:
        def hold(ids: Any, scores: Any) -> Any:
            scores[range(len(targets)), [row[min(ids.shape[1], len(row)) - 1] for row in targets]] = float("inf")
            scores[0, 0].item()  # waits for a GPU
            first()
            return scores

        inputs = self.tokenizer(texts, padding=True, return_tensors="pt").to(self.model.device)
        options = {"max_length": max(map(len, targets)) + 1, "num_beams": 1, "do_sample": False}
        ids = self.model.generate(**inputs, **options, logits_processor=[hold])
        self.tokenizer.batch_decode(ids, skip_special_tokens=True)
        return ids.shape[1] - 1


class _Ours:
    def __init__(self, folder: Path, device: str, name: str) -> None:
        self.model, self.tokenizer, self.name = _torch_model(folder, device), load_tokenizer(folder), name

    def __call__(self, texts: list[str], targets: Rows, first: _FirstToken) -> int:
        from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
        from myt5_hf.decoding.search import Output, Search
        from myt5_hf.decoding.torch_batches import inferring

        inputs, settings = encode_texts(self.tokenizer, texts), GenerationSettings(draft=self.name == "drafts")
        outputs = [Output(row, len(target), first, target) for row, target in zip(inputs, targets, strict=True)]
        with inferring(self.model):
            processors = [ValidCodesLogitsProcessor(self.tokenizer)]
            search = Search(self.model, settings, processors, direct=self.name != "layers")
            search.run(outputs)
        self.tokenizer.batch_decode([output.ids for output in outputs], skip_special_tokens=True)
        return search.passes


class _Exported:
    def __init__(self, folder: Path, device: str) -> None:
        self.model = ExportedModel(Checkpoint(folder), device=device)
        self.tokenizer = plain_tokenizer(Checkpoint(folder)) or load_tokenizer(folder)

    def __call__(self, texts: list[str], targets: Rows, first: _FirstToken) -> int:
        model, longest = self.model, max(map(len, targets))
        results = model.translator.translate_batch(
            [[model.tokens[token] for token in row] for row in encode_texts(self.tokenizer, texts)],
            beam_size=1,
            max_input_length=0,
            max_decoding_length=longest,
            suppress_sequences=[[model.tokens[EOS_ID]]],
            callback=lambda step: first() or step.step + 1 == len(targets[step.batch_id]),
        )
        assert [len(result.hypotheses[0]) for result in results] == list(map(len, targets))
        for result in results:
            self.tokenizer.decode([model.id_of[token] for token in result.hypotheses[0]], skip_special_tokens=True)
        return longest


_loaded: list[Any] = []


def load(name: str, folder: Path, device: str) -> None:
    if name in EXPORTS:
        _loaded.append(_Exported(folder, device))
    else:
        _loaded.append(_Obvious(folder, device) if name == "obvious" else _Ours(folder, device, name))


def time_batch(texts: list[str], targets: Rows) -> Timing:
    first, started = _FirstToken(), time.perf_counter()
    passes = _loaded[-1](texts, targets, first)
    return Timing(time.perf_counter() - started, first.time - started, passes, resident_mb(peak=True))
