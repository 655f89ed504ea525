"""The ways to generate that `bench generate` times.

Each runs in a process of its own, so that its peak memory can be measured: `load` is called there
once, and then `time_batch`. Outputs are forced to be the targets, so time does not depend on the
weights. CTranslate2 is only forced to their lengths.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from myt5_hf.codec.layout import EOS_ID
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer, load_torch_model, plain_tokenizer
from myt5_hf.process import resident_mb
from myt5_hf.tokenizer.plain import encode_texts

if TYPE_CHECKING:
    from ctranslate2 import GenerationStepResult
    from torch import Tensor
    from transformers import PreTrainedModel

# The contenders that run an export, each with its number type.
EXPORTS = {"ctranslate2-fp32": "fp32", "ctranslate2-int8": "int8"}
CONTENDERS = ("obvious", "layers", "ours", "drafts", *EXPORTS)
Rows = Sequence[Sequence[int]]

# The contender of this process. It generates a batch, and returns its number of decoder passes.
_loaded: list[Callable[[list[str], Rows, "_FirstToken"], int]] = []


class Timing(NamedTuple):
    """The measurements of one batch."""

    seconds: float
    first_token_seconds: float
    passes: int
    peak_memory_mb: float | None


def load(name: str, folder: Path, device: str) -> None:
    """Makes this process the contender of that name."""
    if name in EXPORTS:
        _loaded.append(_Exported(folder, device))
    elif name == "obvious":
        _loaded.append(_Obvious(folder, device))
    else:
        _loaded.append(_Ours(folder, device, name))


def time_batch(texts: list[str], targets: Rows) -> Timing:
    """Times this process's contender, from the input texts to the output texts."""
    first_token = _FirstToken()
    started = time.perf_counter()
    passes = _loaded[-1](texts, targets, first_token)
    elapsed = time.perf_counter() - started
    return Timing(elapsed, first_token.time - started, passes, resident_mb(peak=True))


class _FirstToken:
    """A callback for each token, which notes the time of the first and never stops the output."""

    def __init__(self) -> None:
        self.time = 0.0

    def __call__(self, token: object = None) -> bool:
        if not self.time:
            self.time = time.perf_counter()
        return False


class _Obvious:
    """What a user would write without us: transformers' tokenizer and `model.generate`."""

    def __init__(self, folder: Path, device: str) -> None:
        from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as StockTokenizer

        self.model = _torch_model(folder, device)
        self.tokenizer = StockTokenizer.from_pretrained(folder)

    def __call__(self, texts: list[str], targets: Rows, first_token: _FirstToken) -> int:
        def force_targets(ids: "Tensor", scores: "Tensor") -> "Tensor":
            wanted = [row[min(ids.shape[1], len(row)) - 1] for row in targets]
            scores[range(len(targets)), wanted] = float("inf")
            scores[0, 0].item()  # waits for a GPU
            first_token()
            return scores

        inputs = self.tokenizer(texts, padding=True, return_tensors="pt").to(self.model.device)
        ids = self.model.generate(
            **inputs,
            max_length=max(map(len, targets)) + 1,  # with the start id
            num_beams=1,
            do_sample=False,
            logits_processor=[force_targets],
        )
        self.tokenizer.batch_decode(ids, skip_special_tokens=True)
        return ids.shape[1] - 1


class _Ours:
    """Our search: through the model's own `layers`, with `ours` in their place, or with `drafts`."""

    def __init__(self, folder: Path, device: str, name: str) -> None:
        self.model = _torch_model(folder, device)
        self.tokenizer = load_tokenizer(folder)
        self.name = name

    def __call__(self, texts: list[str], targets: Rows, first_token: _FirstToken) -> int:
        # Imported here, as torch would count towards the memory of an export's process.
        from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
        from myt5_hf.decoding.search import Output, Search
        from myt5_hf.decoding.torch_batches import inferring

        settings = GenerationSettings(draft=self.name == "drafts")
        outputs = []
        for row, target in zip(encode_texts(self.tokenizer, texts), targets, strict=True):
            outputs.append(Output(row, len(target), first_token, target))
        with inferring(self.model):
            processors = [ValidCodesLogitsProcessor(self.tokenizer)]
            search = Search(self.model, settings, processors, direct=self.name != "layers")
            search.run(outputs)
        self.tokenizer.batch_decode([output.ids for output in outputs], skip_special_tokens=True)
        return search.passes


class _Exported:
    """CTranslate2, on a folder from `myt5 export`."""

    def __init__(self, folder: Path, device: str) -> None:
        self.model = ExportedModel(Checkpoint(folder), device=device)
        self.tokenizer = plain_tokenizer(Checkpoint(folder)) or load_tokenizer(folder)

    def __call__(self, texts: list[str], targets: Rows, first_token: _FirstToken) -> int:
        def has_target_length(step: "GenerationStepResult") -> bool:
            first_token()
            return step.step + 1 == len(targets[step.batch_id])

        model = self.model
        longest = max(map(len, targets))
        rows = encode_texts(self.tokenizer, texts)
        results = model.translator.translate_batch(
            [[model.tokens[token_id] for token_id in row] for row in rows],
            beam_size=1,
            max_input_length=0,
            max_decoding_length=longest,
            suppress_sequences=[[model.tokens[EOS_ID]]],
            callback=has_target_length,
        )
        for result, target in zip(results, targets, strict=True):
            ids = [model.id_of[token] for token in result.hypotheses[0]]
            assert len(ids) == len(target)
            self.tokenizer.decode(ids, skip_special_tokens=True)
        return longest


def _torch_model(folder: Path, device: str) -> "PreTrainedModel":
    return load_torch_model(folder, dtype="float32").to(device).eval()
