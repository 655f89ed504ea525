"""Keeps saved tokenizers readable by transformers 4."""

import os
import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from transformers import AddedToken, BatchEncoding, PreTrainedTokenizer
from transformers.tokenization_utils_base import TruncationStrategy
from transformers.utils import PaddingStrategy

from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.codec.codec import Codec, load_codec
from myt5_hf.codec.layout import BYTE_OFFSET, EOS_ID, EXTRA_IDS, FIRST_ADDED_ID, IGNORED_LABEL, PAD_ID, UNK_ID
from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import hub_options, locate_file, resolve_name
from myt5_hf.registration import SWITCHES, is_switched_on, register
from myt5_hf.tokenizer.alignment import AlignedBatch
from myt5_hf.tokenizer.batches import (
    as_batch,
    as_rows,
    collector_paused,
    encode_plain,
    is_batch,
    is_plain,
    lay_out,
    sides_of,
)
from myt5_hf.tokenizer.encoding import Request, with_prefix_space
from myt5_hf.tokenizer.vocabulary import BYTE_TOKENS, ID_OF_BYTE_TOKEN, AddedTokens, TokenRewriter, byte_tokens

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray


def use_portable_keys(config_file: PathLike) -> None:
    """Version 5 lists tokens under a key where version 4 expects a mapping and fails. Both read the older key."""
    config = read_json(config_file)
    if isinstance(config.get("extra_special_tokens"), list):
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
        write_json(config_file, config, force=True)


def save_tokenizer(tokenizer: Any, folder: Path) -> None:
    """For any tokenizer, ByT5's too."""
    tokenizer.save_pretrained(folder)
    use_portable_keys(folder / "tokenizer_config.json")


_WORDS_RUN_TOGETHER = (
    "words are encoded with no space between them. Give the tokenizer add_prefix_space=True (for a script, "
    "`myt5 run --add-prefix-space`), or add_prefix_space=False if that is what you want"
)


class _Derived(dict[str, Any]):
    """What a tokenizer works out on first use. It pickles as empty, so that `datasets` gives a used tokenizer and a
    fresh one the same fingerprint."""

    def __reduce__(self) -> tuple[Any, ...]:
        return _Derived, ()


class MyT5Tokenizer(PreTrainedTokenizer):
    """Gives the ids of `transformers.MyT5Tokenizer`, and takes its arguments.

    Args:
        vocab_file: The inventory: a `byte_maps.json`, compressed or not, a checkpoint, or `myte-wide-v1`. None is the
            bundled one, which is not the one that the released weights were trained on.
        eos_token: The text of id 1.
        unk_token: The text of id 2.
        pad_token: The text of id 0.
        extra_ids: How many `<extra_id_N>` tokens follow the bytes.
        additional_special_tokens: In place of those.
        divide_offsets: Share a code's characters out among its bytes. It is saved with the tokenizer.
        add_prefix_space: Put a space before each text, or each word, that has none. It is saved too.
        spelled: Write every word letter by letter, without codes. It is saved in `byte_maps.json`, and None does as
            that file says. False goes back to codes.
        kwargs: For `PreTrainedTokenizer`.

    Example:
        >>> tokenizer = myt5_hf.MyT5Tokenizer()
        >>> tokenizer.decode(tokenizer("Dzień dobry").input_ids)
        'Dzień dobry</s>'
    """

    model_input_names = ["input_ids", "attention_mask"]  # noqa: RUF012
    vocab_files_names = {"vocab_file": FILE_NAME}  # noqa: RUF012
    offset = BYTE_OFFSET
    divide_offsets = False
    add_prefix_space: bool | None = None

    def __init__(
        self,
        vocab_file: PathLike | Codec | None = None,
        eos_token: str | AddedToken = "</s>",
        unk_token: str | AddedToken = "<unk>",
        pad_token: str | AddedToken = "<pad>",
        extra_ids: int = EXTRA_IDS,
        additional_special_tokens: Sequence[str | AddedToken] | None = None,
        *,
        divide_offsets: bool = False,
        add_prefix_space: bool | None = None,
        spelled: bool | None = None,
        **kwargs: object,
    ) -> None:
        if additional_special_tokens is None and extra_ids > 0:
            additional_special_tokens = [f"<extra_id_{index}>" for index in range(extra_ids)]
        elif additional_special_tokens and extra_ids > 0:
            found = len({str(token) for token in additional_special_tokens if "extra_id" in str(token)})
            if found != extra_ids:
                raise MyT5Error(f"extra_ids is {extra_ids}, but additional_special_tokens has {found} extra_id tokens")
        pad, eos, unk = (
            AddedToken(token, lstrip=True, rstrip=True) if isinstance(token, str) else token
            for token in (pad_token, eos_token, unk_token)
        )
        added = cast(dict[int, AddedToken], kwargs.get("added_tokens_decoder", {}))
        _refuse_byte_names([pad, eos, unk, *added.values()])
        self.codec = vocab_file if isinstance(vocab_file, Codec) else load_codec(vocab_file)
        if spelled is not None:
            self.spelled = spelled
        self._derived = _Derived()
        self._added_tokens_decoder = {PAD_ID: pad, EOS_ID: eos, UNK_ID: unk}
        # Saved as 0 because the extra ids are by then among the saved special tokens.
        kwargs.update(extra_ids=0, additional_special_tokens=additional_special_tokens)
        super().__init__(eos_token=eos, unk_token=unk, pad_token=pad, **kwargs)
        self.divide_offsets = is_switched_on("divide_offsets") or divide_offsets
        self.add_prefix_space = is_switched_on("add_prefix_space") or add_prefix_space

    @property
    def is_fast(self) -> bool:
        """Scripts and pipelines ask this to learn whether there are offsets and `word_ids()`."""
        return True

    @property
    def spelled(self) -> bool:
        """Whether words are written letter by letter, without codes. Codes are decoded either way."""
        return self.codec.spelled

    @spelled.setter
    def spelled(self, spelled: bool) -> None:
        if not isinstance(spelled, bool):
            raise MyT5Error(f"spelled must be True or False, not {spelled!r}")
        self.codec = self.codec.with_spelled(spelled)
        self._derived = _Derived()

    # Loading and saving

    @classmethod
    def from_pretrained(cls, pretrained_model_name_or_path: PathLike, *inputs: Any, **kwargs: Any) -> "MyT5Tokenizer":
        """As in transformers. `myt5-small`, `myt5-base` and `myt5-large` also name the released checkpoints."""
        name = resolve_name(pretrained_model_name_or_path)
        if kwargs.get("vocab_file") is None:
            locate_file(name, FILE_NAME, **hub_options(kwargs))  # fails sooner and more plainly than transformers
        return super().from_pretrained(name, *inputs, **kwargs)

    @classmethod
    def _from_pretrained(cls, files: dict[str, Any], name: str, *args: Any, **kwargs: Any) -> "MyT5Tokenizer":
        # A checkpoint must never fall back to the bundled inventory.
        if files.get("vocab_file") is None and kwargs.get("vocab_file") is None:
            raise NotFoundError(f"{name} has no {FILE_NAME}")
        return super()._from_pretrained(files, name, *args, **kwargs)

    def save_pretrained(self, save_directory: PathLike, *args: Any, **kwargs: Any) -> tuple[str, ...]:
        self.init_kwargs |= {name: value for name in SWITCHES if (value := getattr(self, name)) is not None}
        return super().save_pretrained(save_directory, *args, **kwargs)

    def _save_pretrained(self, save_directory: PathLike, file_names: tuple[str, ...], **kwargs: Any) -> tuple[str, ...]:
        use_portable_keys(file_names[0])
        return super()._save_pretrained(save_directory, file_names, **kwargs)

    def save_vocabulary(self, save_directory: str, filename_prefix: str | None = None) -> tuple[str]:
        prefix = f"{filename_prefix}-" if filename_prefix else ""
        is_folder = os.path.isdir(save_directory)
        path = os.path.join(save_directory, prefix + FILE_NAME) if is_folder else prefix + str(save_directory)
        self.codec.maps.write(path, force=True)
        return (path,)

    @property
    def fingerprint(self) -> str:
        """Identifies the inventory."""
        return self.codec.maps.fingerprint

    @property
    def byte_maps(self) -> dict[str, Any]:
        """The content of `byte_maps.json`. It is large, so it is built on first use."""
        if "byte_maps" not in self._derived:
            self._derived["byte_maps"] = self.codec.maps.as_json()
        return self._derived["byte_maps"]

    # Vocabulary

    @property
    def vocab_size(self) -> int:
        return len(BYTE_TOKENS)

    def get_vocab(self) -> dict[str, int]:
        return dict(sorted((ID_OF_BYTE_TOKEN | self.added_tokens_encoder).items(), key=lambda item: item[1]))

    def _add_tokens(self, new_tokens: Sequence[str | AddedToken], special_tokens: bool = False) -> int:
        _refuse_byte_names(new_tokens or ())
        return super()._add_tokens(new_tokens, special_tokens)

    def add_special_tokens(self, special_tokens_dict: dict[str, Any], *args: Any, **kwargs: Any) -> int:
        for tokens in (special_tokens_dict or {}).values():  # checked first, as transformers assigns before it adds
            _refuse_byte_names(tokens if isinstance(tokens, (list, tuple)) else [tokens])
        return super().add_special_tokens(special_tokens_dict, *args, **kwargs)

    def _update_total_vocab_size(self) -> None:
        # transformers calls this after every change to the added tokens.
        self._derived = _Derived()
        super()._update_total_vocab_size()

    @property
    def _added(self) -> AddedTokens:
        if "added" not in self._derived:
            self._derived["added"] = AddedTokens(self._added_tokens_decoder, self.tokens_trie.split)
        return self._derived["added"]

    def _convert_token_to_id(self, token: str) -> int:
        return ID_OF_BYTE_TOKEN.get(str(token).lower(), UNK_ID)

    def _convert_id_to_token(self, index: int) -> str:
        if index == IGNORED_LABEL:
            return self._added_tokens_decoder[PAD_ID].content
        if not BYTE_OFFSET <= index < FIRST_ADDED_ID:
            raise MyT5Error(f"there is no token with the id {index}: ids run from 0 to {len(self) - 1}")
        return BYTE_TOKENS[index - BYTE_OFFSET]

    # Encoding

    def encode_packed(
        self, texts: Iterable[str], num_threads: int | None = None
    ) -> "tuple[NDArray[np.uint8], NDArray[np.int64]]":
        """MYTE bytes (uint8) of all texts end to end, and their int64 offsets. Ids are these bytes plus 3.

        No eos is added, and `</s>` or `<pad>` in a text stays text. Large batches use all cores by default.
        """
        return self.codec.encode_packed(texts, num_threads)

    def _encode_plus(
        self,
        text: Any,
        text_pair: Any = None,
        add_special_tokens: bool = True,
        padding_strategy: PaddingStrategy = PaddingStrategy.DO_NOT_PAD,
        truncation_strategy: TruncationStrategy = TruncationStrategy.DO_NOT_TRUNCATE,
        max_length: int | None = None,
        **options: Any,
    ) -> BatchEncoding:
        if options.get("sanitize_control_tokens"):  # chat templates mark their text in a way that only the base reads
            arguments = (text, text_pair, add_special_tokens, padding_strategy, truncation_strategy, max_length)
            return super()._encode_plus(*arguments, **options)
        request = self._request(add_special_tokens, padding_strategy, truncation_strategy, max_length, options)
        batched = is_batch(text, request.split_into_words)
        if batched:
            firsts, seconds = sides_of(text, text_pair, request.split_into_words)
        else:
            firsts, seconds = (text,), None if text_pair is None else (text_pair,)
        if request.split_into_words and options.get("add_prefix_space", self.add_prefix_space) is None:
            warnings.warn(_WORDS_RUN_TOGETHER, stacklevel=3)
        added = self._added
        layout_of = partial(lay_out, self, added, request, firsts, seconds, batched)
        plain = seconds is None and is_plain(request) and text != "" and firsts and isinstance(firsts[0], str)
        plain = plain and (request.split_special_tokens or not added.occur_in(firsts))
        if plain and (data := encode_plain(self.codec, firsts, request)) is not None:
            keep_rows = batched or request.tensor_type
            batch = AlignedBatch(data if keep_rows else {key: rows[0] for key, rows in data.items()})
            lengths: Iterable[int] = map(len, data["input_ids"])
        else:
            with collector_paused():
                layout = layout_of(traced=request.aligned)
                batch, lengths = as_batch(layout, batched), layout.lengths
                del layout
        if not request.aligned:
            batch.trace = layout_of
        if request.max_length is None and self.model_max_length < 1 << 32:
            longest = range(max(lengths, default=0))
            self._eventual_warn_about_too_long_sequence(longest, None, options.get("verbose", True))
        return batch

    def _request(
        self,
        add_eos: bool,
        padding: PaddingStrategy,
        truncation: TruncationStrategy,
        max_length: int | None,
        options: dict[str, Any],
    ) -> Request:
        get = options.get
        side = get("padding_side") or self.padding_side
        if side not in ("left", "right"):
            raise MyT5Error(f"padding_side is 'left' or 'right', not {side!r}")
        mask, types = get("return_attention_mask"), get("return_token_type_ids")
        return Request(
            codec=self.codec,
            eos_id=self._special_id("eos_token") if add_eos else None,
            padding=padding,
            truncation=truncation,
            max_length=max_length,
            stride=get("stride", 0),
            pad_to_multiple_of=get("pad_to_multiple_of"),
            pad_id=None if padding == "do_not_pad" else self._special_id("pad_token"),
            pad_left=side == "left",
            truncate_left=self.truncation_side == "left",
            tensor_type=get("return_tensors"),
            split_special_tokens=bool(get("split_special_tokens", self.split_special_tokens)),
            split_into_words=bool(get("is_split_into_words")),
            attention_mask="attention_mask" in self.model_input_names if mask is None else mask,
            token_type_ids="token_type_ids" in self.model_input_names if types is None else types,
            special_tokens_mask=bool(get("return_special_tokens_mask")),
            offsets=bool(get("return_offsets_mapping")),
            overflow=bool(get("return_overflowing_tokens")),
            length=bool(get("return_length")),
            prefix_space=bool(get("add_prefix_space", self.add_prefix_space)),
            divide_offsets=bool(get("divide_offsets", self.divide_offsets)),
        )

    def _special_id(self, name: str) -> int | None:
        # `self.eos_token_id` goes through a `__getattr__` that takes as long as encoding a sentence.
        token = self._special_tokens_map[name]
        return None if token is None else self._convert_token_to_id_with_added_voc(str(token))

    def _switch_to_input_mode(self) -> None:
        """Inputs and targets are encoded alike. Each call looks for this method, and a miss is slow."""

    def prepare_for_tokenization(self, text: str, is_split_into_words: bool = False, **kwargs: Any) -> tuple[str, Any]:
        return with_prefix_space(text) if kwargs.pop("add_prefix_space", self.add_prefix_space) else text, kwargs

    def _tokenize(self, text: str, **kwargs: Any) -> list[str]:
        return byte_tokens(self.codec.encode(text))

    def build_inputs_with_special_tokens(
        self, token_ids_0: list[int], token_ids_1: list[int] | None = None
    ) -> list[int]:
        """`A </s>` or `A </s> B </s>`; an eos that is already there is not doubled."""
        eos = [self.eos_token_id]
        closed = token_ids_0 if token_ids_0[-1:] == eos else token_ids_0 + eos
        return closed if token_ids_1 is None else closed + self.build_inputs_with_special_tokens(token_ids_1)

    def get_special_tokens_mask(
        self, token_ids_0: list[int], token_ids_1: list[int] | None = None, already_has_special_tokens: bool = False
    ) -> list[int]:
        if already_has_special_tokens:
            return super().get_special_tokens_mask(token_ids_0, token_ids_1, already_has_special_tokens=True)
        mask = [0] * (len(self.build_inputs_with_special_tokens(token_ids_0)) - 1) + [1]
        return mask if token_ids_1 is None else mask + self.get_special_tokens_mask(token_ids_1)

    def create_token_type_ids_from_sequences(
        self, token_ids_0: list[int], token_ids_1: list[int] | None = None
    ) -> list[int]:
        return [0] * len(self.build_inputs_with_special_tokens(token_ids_0, token_ids_1))

    # Decoding

    def decode(self, token_ids: Any, skip_special_tokens: bool = False, **kwargs: Any) -> Any:
        """A string for a sequence of ids, or a list of strings for a batch: lists, arrays or tensors.

        `errors` says what becomes of a cut-off or unassigned code: `ignore` (the default) drops it, `replace`
        writes U+FFFD, and `strict` raises `UnicodeDecodeError`. The label -100 is read as padding.
        """
        rows, batched = as_rows(token_ids)
        texts = self._decode_rows(rows, skip_special_tokens, **kwargs)
        return texts if batched else texts[0]

    def batch_decode(
        self,
        sequences: Any,
        skip_special_tokens: bool = False,
        clean_up_tokenization_spaces: bool | None = None,
        **kwargs: Any,
    ) -> list[str]:
        rows, batched = as_rows(sequences)
        if not batched and len(rows[0]) == 0:
            return []
        return self._decode_rows(rows, skip_special_tokens, clean_up_tokenization_spaces, **kwargs)

    def _decode_rows(
        self,
        rows: list[Any],
        skip_special_tokens: bool,
        clean_up_tokenization_spaces: bool | None = None,
        errors: str = "ignore",
        **_: Any,
    ) -> list[str]:
        texts = self.codec.decode_rows(rows, self.token_texts(skip_special_tokens), errors)
        if clean_up_tokenization_spaces is None:
            clean_up_tokenization_spaces = self.clean_up_tokenization_spaces
        return [self.clean_up_tokenization(text) for text in texts] if clean_up_tokenization_spaces else texts

    def token_texts(self, skip_special_tokens: bool) -> tuple[bytes | None, ...]:
        """By id, the UTF-8 text of each added token: empty if it is skipped, and None for a byte."""
        # Special tokens can be reassigned at any time, and listing their ids takes longer than decoding a sentence.
        skipped = (*self._special_tokens_map.values(), *self._extra_special_tokens) if skip_special_tokens else ()
        key = "skipping" if skip_special_tokens else "keeping"
        if (cached := self._derived.get(key)) is None or cached[0] != skipped:
            cached = self._derived[key] = skipped, self._added.texts_by_id(self._skipped_ids() if skipped else ())
        return cached[1]

    def _skipped_ids(self) -> set[int]:
        """As in the fast tokenizers, a special token stays one when `add_special_tokens` replaces the list of them."""
        return {*self.all_special_ids, *(index for index, token in self._added_tokens_decoder.items() if token.special)}

    def convert_ids_to_tokens(self, ids: Any, skip_special_tokens: bool = False) -> Any:
        if skip_special_tokens and not isinstance(ids, int):
            skipped = self._skipped_ids()
            ids = [token_id for token_id in map(int, ids) if token_id not in skipped]
        return super().convert_ids_to_tokens(ids, skip_special_tokens)

    def convert_tokens_to_string(self, tokens: list[str]) -> str:
        return self._decode_rows([self.convert_tokens_to_ids(list(tokens))], False, False)[0]

    # Stock's lower-level interface, on token names

    @property
    def decompose_rewriter(self) -> TokenRewriter:
        return TokenRewriter(self.codec.decompose, self.codec.compose)

    @property
    def merge_rewriter(self) -> TokenRewriter:
        return TokenRewriter(self.codec.merge, self.codec.expand)

    def morphological_encode(self, indices: list[str]) -> list[str]:
        return self.merge_rewriter.rewrite_bytes(self.decompose_rewriter.rewrite_bytes(indices))

    def morphological_decode(self, indices: list[str]) -> list[str]:
        return self.decompose_rewriter.rewrite_bytes(self.merge_rewriter.rewrite_bytes(indices, True), True)


def _refuse_byte_names(tokens: Iterable[str | AddedToken]) -> None:
    for token in tokens:
        if str(token) in ID_OF_BYTE_TOKEN:
            raise MyT5Error(
                f"cannot add the token {str(token)!r}: that is the name of the byte 0x{token}, and the two would "
                f"share an id. Use another spelling, such as '<{token}>'"
            )


register(MyT5Tokenizer)
