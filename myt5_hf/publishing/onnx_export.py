"""The files of an ONNX export: the two graphs, and from `web/` the JavaScript tokenizer and a page that runs them."""

from __future__ import annotations

import shutil
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import torch
from transformers import AutoConfig

from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.codec.layout import EOS_ID, VOCAB_SIZE
from myt5_hf.codec.unicode_form import form_of
from myt5_hf.decoding.exported import EXPORT_FORMAT_VERSION, EXPORT_INPUT_LIMIT
from myt5_hf.decoding.input_prefixes import trained_prefixes
from myt5_hf.decoding.lengths import batches_of, trained_length, trained_piece_length
from myt5_hf.decoding.settings import (
    GenerationSettings,
    length_for_pieces,
    search_entries,
    stored_length,
    stored_settings,
)
from myt5_hf.decoding.torch_batches import BatchRunner
from myt5_hf.diagnostics import progress_bar
from myt5_hf.errors import MyT5Error
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import Record
from myt5_hf.model.checkpoint import ONNX_GRAPHS, PAGE_FILES, PAGE_SETTINGS, RUNTIME_FILES, Checkpoint
from myt5_hf.publishing.onnx_graphs import check_exportable, decoder_graph, encoder_graph
from myt5_hf.tokenizer.plain import codec_of, encode_inputs, require_codec

if TYPE_CHECKING:
    from onnxruntime import InferenceSession
    from transformers import PreTrainedModel, PreTrainedTokenizerBase

# The version of onnxruntime-web that the page is tested with, and that it loads unless one is copied in.
RUNTIME_VERSION = "1.31.1"
_RUNTIME_ONLINE = f"https://cdn.jsdelivr.net/npm/onnxruntime-web@{RUNTIME_VERSION}/dist/"
_WEB = Path(__file__).with_name("web")


class OnnxFormat:
    """Writes and checks an ONNX export. Making it refuses what cannot be exported, before any weights are read."""

    def __init__(
        self, checkpoint: Checkpoint, tokenizer: PreTrainedTokenizerBase, dtype: str, runtime: Path | None
    ) -> None:
        check_exportable(AutoConfig.for_model(**checkpoint.config), dtype)
        if codec_of(tokenizer) is None:
            raise MyT5Error("an ONNX export needs a MyT5 or ByT5 model; for subword models, use Optimum's exporter")
        has_settings = getattr(tokenizer, "add_prefix_space", False) or tokenizer.clean_up_tokenization_spaces
        if has_settings or len(tokenizer) > VOCAB_SIZE:
            raise MyT5Error(
                "the JavaScript tokenizer has no added tokens, add_prefix_space or clean_up_tokenization_spaces, "
                "and this model's tokenizer uses one of them; pass --format ctranslate2"
            )
        self._checkpoint = checkpoint
        self._tokenizer = tokenizer
        self._dtype = dtype
        self._runtime = _runtime_files(runtime) if runtime else {}

    def write(self, model: PreTrainedModel, folder: Path) -> Record:
        """Writes the files, and returns the entries that the config needs."""
        for name in (*ONNX_GRAPHS, *self._runtime):
            (folder / name).parent.mkdir(exist_ok=True)
        for name, make_graph in zip(ONNX_GRAPHS, (encoder_graph, decoder_graph), strict=True):
            (folder / name).write_bytes(make_graph(model, self._dtype).SerializeToString())
        for name, source in ({name: _WEB / name for name in PAGE_FILES} | self._runtime).items():
            shutil.copyfile(source, folder / name)
        if not (folder / FILE_NAME).exists():  # ByT5's is empty, so that one tokenizer serves both
            require_codec(self._tokenizer).maps.write(folder / FILE_NAME)
        write_json(folder / PAGE_SETTINGS, self._page_settings(model, folder))
        # To transformers.js, the type only chooses the ending of the files' names, and ours have none.
        return {"transformers.js_config": {"dtype": "fp32"}}

    def outputs(self, model: PreTrainedModel, folder: Path, texts: list[str]) -> tuple[list[str], list[str]]:
        """Torch's outputs and the export's, both by greedy search without any restriction."""
        from onnxruntime import InferenceSession, SessionOptions

        settings = GenerationSettings(max_new_tokens=_most_tokens(model))
        inputs = encode_inputs(self._tokenizer, texts, form_of(self._checkpoint.record.get("normalise")))
        if (longest := max(map(len, inputs))) > EXPORT_INPUT_LIMIT:
            raise MyT5Error(f"an input to check has {longest:,} tokens, and the limit is {EXPORT_INPUT_LIMIT:,}")
        in_torch = BatchRunner(model, settings, [])
        options = SessionOptions()
        options.intra_op_num_threads = torch.get_num_threads()
        encoder, decoder = (InferenceSession(folder / name, options) for name in ONNX_GRAPHS)
        expected: list[Sequence[int]] = []
        found: list[Sequence[int]] = []
        for batch in progress_bar(list(batches_of(inputs, settings, one_by_one=False)), unit="batch"):
            rows = [inputs[index] for index in batch]
            expected += [best.ids for (best,) in in_torch(rows)]
            # In int8 a batch shares its scales, so each input runs alone, as on the page.
            found += [_greedy(encoder, decoder, row, model, settings.max_new_tokens) for row in rows]
        decode = self._tokenizer.batch_decode
        return decode(expected, skip_special_tokens=True), decode(found, skip_special_tokens=True)

    def _page_settings(self, model: PreTrainedModel, folder: Path) -> Record:
        record = self._checkpoint.record
        finetuning = record.get("finetuning", {})
        prefixes = trained_prefixes(self._checkpoint)
        stored = stored_settings(model)
        return {
            "format_version": EXPORT_FORMAT_VERSION,
            "runtime": list(self._runtime) or [_RUNTIME_ONLINE + Path(name).name for name in RUNTIME_FILES],
            "sizes": {name: (folder / name).stat().st_size for name in (FILE_NAME, *ONNX_GRAPHS, *self._runtime)},
            "start_id": model.config.decoder_start_token_id,
            "prefixes": dict(prefixes.by_language or {}),
            "needs_unknown_prefix": prefixes.expected and not prefixes.by_language,
            "input_form": finetuning.get("input_form"),
            "normalise": form_of(record.get("normalise")),
            "piece_tokens": trained_piece_length(model.config),
            "trained_tokens": trained_length(model.config),
            "input_limit": EXPORT_INPUT_LIMIT,
            "max_new_tokens": _most_tokens(model),
            "restores": finetuning.get("corrupt") or [],
            "unused_settings": [key for key in search_entries(stored) if key not in ("max_length", "max_new_tokens")],
        }


def _runtime_files(package: Path) -> dict[str, Path]:
    """By their names in the export, the files of an installed onnxruntime-web."""
    files = {name: package / "dist" / Path(name).name for name in RUNTIME_FILES}
    for file in files.values():
        if not file.is_file():
            raise MyT5Error(
                f"there is no {file}; run `npm install onnxruntime-web@{RUNTIME_VERSION}`, and pass "
                "--runtime node_modules/onnxruntime-web"
            )
    return files


def _most_tokens(model: PreTrainedModel) -> int:
    return length_for_pieces(stored_length(stored_settings(model)), trained_piece_length(model.config))


def _greedy(
    encoder: InferenceSession, decoder: InferenceSession, row: Sequence[int], model: PreTrainedModel, limit: int
) -> list[int]:
    ids = np.array([row], np.int64)
    mask = np.ones_like(ids)
    (hidden,) = encoder.run(None, {"input_ids": ids, "attention_mask": mask})
    names = [given.name for given in decoder.get_inputs() if given.name.startswith("past_key_values")]
    cache = [np.zeros((1, model.config.num_heads, 0, model.config.d_kv), np.float32)] * len(names)
    written = [model.config.decoder_start_token_id]
    while len(written) <= limit:
        step = {
            "input_ids": np.array([written[-1:]], np.int64),
            "use_cache_branch": np.array([len(written) > 1]),
            "encoder_hidden_states": hidden,
            "encoder_attention_mask": mask,
        }
        logits, *cache = decoder.run(None, step | dict(zip(names, cache, strict=True)))
        if (token := int(logits[0, -1].argmax())) == EOS_ID:
            break
        written.append(token)
    return written[1:]
