"""The ways to generate that `bench generate` times.

Each runs in a process of its own, so that its peak memory can be measured: `load` is called there
once, and then `time_batch`. Outputs are forced to be the targets, so time does not depend on the
weights. CTranslate2 is only forced to their lengths.

Beams cannot be forced in CTranslate2, nor ended one input at a time. So in beam search every
contender runs a whole batch for the mean length of its targets, and may not write an eos.
"""

import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import fmean
from typing import TYPE_CHECKING, NamedTuple

from myt5_hf.benchmarks.settings import EXPORTS, RESTRICTED
from myt5_hf.codec.layout import EOS_ID
from myt5_hf.decoding.exported import ExportedModel
from myt5_hf.decoding.restrictions.choosing import Restrictor
from myt5_hf.decoding.settings import GenerationSettings
from myt5_hf.model.checkpoint import Checkpoint
from myt5_hf.model.loading import load_tokenizer, load_torch_model, plain_tokenizer
from myt5_hf.process import resident_mb
from myt5_hf.tokenizer.plain import encode_texts

if TYPE_CHECKING:
    from ctranslate2 import GenerationStepResult
    from torch import Tensor
    from transformers import PreTrainedModel

Rows = Sequence[Sequence[int]]

# The contender of this process. It generates a batch, and returns its number of decoder passes.
_loaded: list[Callable[[list[str], Rows, "_FirstToken"], int]] = []


class Timing(NamedTuple):
    """The measurements of one batch."""

    seconds: float
    first_token_seconds: float | None
    """None in beam search, where CTranslate2 does not tell."""
    passes: int
    peak_memory_mb: float | None


def load(name: str, folder: Path, device: str, num_beams: int = 1) -> None:
    """Makes this process the contender of that name."""
    contender: _Exported | _Obvious | _Ours
    if name in EXPORTS:
        contender = _Exported(folder, device)
    elif name == "obvious":
        contender = _Obvious(folder, device)
    else:
        contender = _Ours(folder, device, name)

    def search_beams(texts: list[str], targets: Rows, first_token: _FirstToken) -> int:
        steps = round(fmean(map(len, targets)))
        return contender.search_beams(texts, steps, num_beams)

    _loaded.append(contender if num_beams == 1 else search_beams)


def time_batch(texts: list[str], targets: Rows) -> Timing:
    """Times this process's contender, from the input texts to the output texts."""
    first_token = _FirstToken()
    started = time.perf_counter()
    passes = _loaded[-1](texts, targets, first_token)
    elapsed = time.perf_counter() - started
    until_first_token = first_token.time - started if first_token.time else None
    return Timing(elapsed, until_first_token, passes, resident_mb(peak=True))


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

    def search_beams(self, texts: list[str], steps: int, num_beams: int) -> int:
        inputs = self.tokenizer(texts, padding=True, return_tensors="pt").to(self.model.device)
        lengths = {"min_new_tokens": steps, "max_new_tokens": steps, "max_length": None}
        ids = self.model.generate(**inputs, **lengths, num_beams=num_beams, do_sample=False)
        self.tokenizer.batch_decode(ids, skip_special_tokens=True)
        return ids.shape[1] - 1


class _Ours:
    """Our search: through the model's own `layers`, with `ours` in their place, or with `drafts`."""

    def __init__(self, folder: Path, device: str, name: str) -> None:
        self.model = _torch_model(folder, device)
        self.tokenizer = load_tokenizer(folder)
        self.name = RESTRICTED.get(name, name)
        self.only_change = ["marks"] if name in RESTRICTED else []

    def __call__(self, texts: list[str], targets: Rows, first_token: _FirstToken) -> int:
        # Imported here, as torch would count towards the memory of an export's process.
        from myt5_hf.benchmarks.forcing import ForcedOutput
        from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
        from myt5_hf.decoding.search import Search
        from myt5_hf.decoding.torch_batches import inferring

        settings = GenerationSettings(draft=self.name == "drafts", only_change=self.only_change)
        restrictor = Restrictor(self.tokenizer, settings, {}) if self.only_change else None
        outputs = []
        for text, row, target in zip(texts, encode_texts(self.tokenizer, texts), targets, strict=True):
            restriction = restrictor.restriction(text) if restrictor else None
            outputs.append(ForcedOutput(row, len(target), first_token, target, restriction=restriction))
        with inferring(self.model):
            processors = [] if restrictor else [ValidCodesLogitsProcessor(self.tokenizer)]
            search = Search(self.model, settings, processors, direct=self.name != "layers")
            search.run(outputs)
        self.tokenizer.batch_decode([output.ids for output in outputs], skip_special_tokens=True)
        return search.passes

    def search_beams(self, texts: list[str], steps: int, num_beams: int) -> int:
        from myt5_hf.decoding.beams import BeamSearch
        from myt5_hf.decoding.constraints import ValidCodesLogitsProcessor
        from myt5_hf.decoding.torch_batches import inferring

        settings = GenerationSettings(steps, num_beams, min_new_tokens=steps)
        with inferring(self.model):
            processors = [ValidCodesLogitsProcessor(self.tokenizer)]
            search = BeamSearch(self.model, settings, processors, direct=self.name != "layers")
            found = search.run(encode_texts(self.tokenizer, texts))
        self.tokenizer.batch_decode([best.ids for (best,) in found], skip_special_tokens=True)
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

        return self._translate(texts, list(map(len, targets)), beam_size=1, callback=has_target_length)

    def search_beams(self, texts: list[str], steps: int, num_beams: int) -> int:
        """One run of CTranslate2's own beam search. `generate` needs several, to stop as transformers does."""
        return self._translate(texts, [steps] * len(texts), beam_size=num_beams)

    def _translate(self, texts: list[str], lengths: list[int], **options: object) -> int:
        model = self.model
        rows = encode_texts(self.tokenizer, texts)
        results = model.translator.translate_batch(
            [[model.tokens[token_id] for token_id in row] for row in rows],
            max_input_length=0,
            max_decoding_length=max(lengths),
            suppress_sequences=[[model.tokens[EOS_ID]]],
            **options,
        )
        for result, length in zip(results, lengths, strict=True):
            ids = [model.id_of[token] for token in result.hypotheses[0]]
            assert len(ids) == length
            self.tokenizer.decode(ids, skip_special_tokens=True)
        return max(lengths)


def _torch_model(folder: Path, device: str) -> "PreTrainedModel":
    return load_torch_model(folder, dtype="float32").to(device).eval()
