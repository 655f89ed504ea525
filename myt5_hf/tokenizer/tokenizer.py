"""`MyT5Tokenizer`: transformers' tokenizer interface on top of a `Codec`.

`PreTrainedTokenizer` works token by token in Python, which is slow. So `_encode_plus` and `decode`
are replaced as a whole, and the base class keeps the parsing of arguments, loading and saving.
"""

import os
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from transformers import AddedToken, BatchEncoding, PreTrainedTokenizer, PreTrainedTokenizerBase
from transformers.tokenization_utils_base import TruncationStrategy
from transformers.utils import PaddingStrategy

from myt5_hf.codec.byte_maps import FILE_NAME
from myt5_hf.codec.codec import Codec, load_codec, locate_inventory
from myt5_hf.codec.layout import (
    BYTE_OFFSET,
    EOS_ID,
    EXTRA_IDS,
    FIRST_ADDED_ID,
    IGNORED_LABEL,
    PAD_ID,
    UNK_ID,
)
from myt5_hf.codec.reference import TokenTexts
from myt5_hf.codec.unicode_form import Form, form_of, is_in_form
from myt5_hf.errors import MyT5Error, NotFoundError
from myt5_hf.files.outputs import write_json
from myt5_hf.files.records import read_json
from myt5_hf.files.streams import PathLike
from myt5_hf.hub.locations import hub_options, optional_file, resolve_name
from myt5_hf.registration import SWITCHES, is_switched_on, register
from myt5_hf.tokenizer.alignment import AlignedBatch
from myt5_hf.tokenizer.batches import (
    IdRow,
    Ids,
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
from myt5_hf.tokenizer.vocabulary import (
    BYTE_TOKENS,
    ID_OF_BYTE_TOKEN,
    AddedTokens,
    TokenRewriter,
    byte_tokens,
)

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import NDArray

# transformers writes "no limit" as a `model_max_length` far above this.
_NO_LENGTH_LIMIT = 1 << 32
_WORDS_RUN_TOGETHER = (
    "words are encoded with no space between them. Give the tokenizer add_prefix_space=True (for a "
    "script, `myt5 run --add-prefix-space`), or add_prefix_space=False if that is what you want"
)


class MyT5Tokenizer(PreTrainedTokenizer):
    """Gives the ids of `transformers.MyT5Tokenizer`, and takes its arguments.

    Args:
        vocab_file: The inventory: a `byte_maps.json`, compressed or not, a checkpoint, or one of the
            names `myte-204-v1`, `myte-wide-v1` and `utf8`. None is the bundled one, which is not
            the one that the released weights were trained on.
        eos_token: The text of id 1.
        unk_token: The text of id 2.
        pad_token: The text of id 0.
        extra_ids: How many `<extra_id_N>` tokens follow the bytes.
        additional_special_tokens: Special tokens to use instead of the `<extra_id_N>` tokens.
        divide_offsets: In offset mappings, divide a code's characters among its bytes. It is saved with the
            tokenizer.
        add_prefix_space: Put a space before each text, or each word, that has none. It is saved
            too.
        spelled: Write every word letter by letter, without codes. It is saved in `byte_maps.json`,
            and None follows that file. False goes back to codes.
        kwargs: Passed to `PreTrainedTokenizer`.

    Example:
        >>> tokenizer = myt5_hf.MyT5Tokenizer()
        >>> tokenizer.decode(tokenizer("Dzień dobry").input_ids)
        'Dzień dobry</s>'
    """

    model_input_names = ["input_ids", "attention_mask"]  # noqa: RUF012
    vocab_files_names = {"vocab_file": FILE_NAME}  # noqa: RUF012
    offset = BYTE_OFFSET
    # For tokenizers that were pickled before these settings existed.
    divide_offsets = False
    add_prefix_space: bool | None = None
    trained_form: Form | None = None
    """The Unicode form that the checkpoint records. Text in another gives a warning, once."""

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
        additional_special_tokens = _with_extra_ids(additional_special_tokens, extra_ids)
        pad = _stripping_token(pad_token)
        eos = _stripping_token(eos_token)
        unk = _stripping_token(unk_token)
        saved_tokens = cast(dict[int, AddedToken], kwargs.get("added_tokens_decoder", {}))
        _refuse_byte_names([pad, eos, unk, *saved_tokens.values()])

        self.codec = vocab_file if isinstance(vocab_file, Codec) else load_codec(vocab_file)
        if spelled is not None:
            self.spelled = spelled
        self._derived = _Derived()
        self._added_tokens_decoder = {PAD_ID: pad, EOS_ID: eos, UNK_ID: unk}
        # Saved as 0 because the extra ids are by then among the saved special tokens.
        kwargs.update(extra_ids=0, additional_special_tokens=additional_special_tokens)
        super().__init__(eos_token=eos, unk_token=unk, pad_token=pad, **kwargs)
        # `myt5 run` can switch these on for a script that knows nothing of them.
        self.divide_offsets = is_switched_on("divide_offsets") or divide_offsets
        self.add_prefix_space = is_switched_on("add_prefix_space") or add_prefix_space

    @property
    def is_fast(self) -> bool:
        """True. Scripts ask this to learn whether there are offsets and `word_ids()`."""
        return True

    @property
    def spelled(self) -> bool:
        """Whether words are written letter by letter. Codes are decoded either way."""
        return self.codec.spelled

    @spelled.setter
    def spelled(self, spelled: bool) -> None:
        if not isinstance(spelled, bool):
            raise MyT5Error(f"spelled must be True or False, not {spelled!r}")
        self.codec = self.codec.with_spelled(spelled)
        self._derived = _Derived()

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

    # Loading and saving

    @classmethod
    def from_pretrained(
        cls,
        pretrained_model_name_or_path: PathLike,
        *inputs: object,
        **kwargs: object,
    ) -> "MyT5Tokenizer":
        """Loads a checkpoint's tokenizer, as in transformers.

        `myt5-mini` is the model in the package, and `myt5-small`, `myt5-base` and `myt5-large` are the paper's.
        """
        name = resolve_name(pretrained_model_name_or_path)
        if kwargs.get("vocab_file") is None:
            # This fails sooner and more plainly than transformers would.
            kwargs["vocab_file"] = str(locate_inventory(name, **hub_options(kwargs)))
            # transformers takes any failure to fetch this file for its absence, and would drop
            # the added tokens and the settings. Ours raises unless the Hub says "not found".
            optional_file(name, "tokenizer_config.json", **hub_options(kwargs))
        tokenizer = super().from_pretrained(name, *inputs, **kwargs)
        if form := _recorded_form(name, hub_options(kwargs)):
            tokenizer.trained_form = form
        return tokenizer

    @classmethod
    def _from_pretrained(
        cls,
        files: dict[str, str | None],
        name: str,
        *args: object,
        **kwargs: object,
    ) -> "MyT5Tokenizer":
        # A checkpoint must never fall back to the bundled inventory.
        if files.get("vocab_file") is None and kwargs.get("vocab_file") is None:
            raise NotFoundError(f"{name} has no {FILE_NAME}")
        return super()._from_pretrained(files, name, *args, **kwargs)

    def save_pretrained(
        self,
        save_directory: PathLike,
        *args: object,
        **kwargs: object,
    ) -> tuple[str, ...]:
        """Saves the tokenizer as in transformers, with its settings as they are now."""
        for name in SWITCHES:
            if getattr(self, name) is not None:
                self.init_kwargs[name] = getattr(self, name)
        return super().save_pretrained(save_directory, *args, **kwargs)

    def _save_pretrained(
        self,
        save_directory: PathLike,
        file_names: tuple[str, ...],
        **kwargs: object,
    ) -> tuple[str, ...]:
        # transformers calls this after writing the config, and before any push to the Hub.
        use_portable_keys(file_names[0])
        return super()._save_pretrained(save_directory, file_names, **kwargs)

    def save_vocabulary(
        self,
        save_directory: str,
        filename_prefix: str | None = None,
    ) -> tuple[str]:
        """Writes `byte_maps.json` into a folder. As in transformers, any other path names the file."""
        prefix = f"{filename_prefix}-" if filename_prefix else ""
        if os.path.isdir(save_directory):
            path = os.path.join(save_directory, prefix + FILE_NAME)
        else:
            path = prefix + str(save_directory)
        self.codec.maps.write(path, force=True)
        return (path,)

    # Vocabulary

    @property
    def vocab_size(self) -> int:
        """The number of byte tokens. `len(tokenizer)` counts the added tokens too."""
        return len(BYTE_TOKENS)

    def get_vocab(self) -> dict[str, int]:
        """The id of every token, in the order of the ids."""
        vocabulary = ID_OF_BYTE_TOKEN | self.added_tokens_encoder
        return dict(sorted(vocabulary.items(), key=lambda item: item[1]))

    def _add_tokens(
        self,
        new_tokens: Sequence[str | AddedToken],
        special_tokens: bool = False,
    ) -> int:
        _refuse_byte_names(new_tokens or ())
        return super()._add_tokens(new_tokens, special_tokens)

    def add_special_tokens(
        self,
        special_tokens_dict: dict[str, Any],
        *args: object,
        **kwargs: object,
    ) -> int:
        """Adds special tokens as in transformers. The name of a byte, such as `ab`, is refused."""
        # Checked first, as transformers assigns the tokens before it adds them.
        for tokens in (special_tokens_dict or {}).values():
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
            known = f"ids run from 0 to {len(self) - 1}"
            raise MyT5Error(f"there is no token with the id {index}: {known}")
        return BYTE_TOKENS[index - BYTE_OFFSET]

    # Encoding

    def encode_packed(
        self,
        texts: Iterable[str],
        num_threads: int | None = None,
    ) -> "tuple[NDArray[np.uint8], NDArray[np.int64]]":
        """Returns the MYTE bytes (uint8) of all texts end to end, and their int64 offsets.

        Ids are these bytes plus 3. No eos is added, and `</s>` or `<pad>` in a text stays text.
        Large batches use all cores by default.
        """
        self._warn_of_other_form(texts)
        return self.codec.encode_packed(texts, num_threads)

    def _encode_plus(
        self,
        text: Sequence[object],
        text_pair: Sequence[object] | None = None,
        add_special_tokens: bool = True,
        padding_strategy: PaddingStrategy = PaddingStrategy.DO_NOT_PAD,
        truncation_strategy: TruncationStrategy = TruncationStrategy.DO_NOT_TRUNCATE,
        max_length: int | None = None,
        **options: object,
    ) -> BatchEncoding:
        """Answers every call of the tokenizer. One sentence takes microseconds, so calls count."""
        settings = (add_special_tokens, padding_strategy, truncation_strategy, max_length)
        if options.get("sanitize_control_tokens"):
            # Chat templates mark their text in a way that only the base class reads.
            return super()._encode_plus(text, text_pair, *settings, **options)
        if self.trained_form and options.get("verbose", True):
            self._warn_of_other_form([text, text_pair])
        request = self._request(*settings, options)
        words = request.split_into_words
        batched = is_batch(text, words)
        if batched:
            firsts, seconds = sides_of(text, text_pair, words)
        else:
            firsts = (text,)
            seconds = None if text_pair is None else (text_pair,)
        if words and options.get("add_prefix_space", self.add_prefix_space) is None:
            warnings.warn(_WORDS_RUN_TOGETHER, stacklevel=3)

        added = self._added
        make_layout = partial(lay_out, self, added, request, firsts, seconds, batched)
        columns = None
        # Without a second side, either all are strings or there is only one example.
        only_texts = seconds is None and len(firsts) > 0 and isinstance(firsts[0], str)
        if only_texts and text != "" and is_plain(request):
            texts = cast("Sequence[str]", firsts)
            if request.split_special_tokens or not added.occur_in(texts):
                columns = encode_plain(self.codec, texts, request)

        if columns is not None:
            lengths: Iterable[int] = map(len, columns["input_ids"])
            if not batched and not request.tensor_type:
                columns = {key: rows[0] for key, rows in columns.items()}
            batch = AlignedBatch(columns)
        else:
            with collector_paused():
                layout = make_layout(traced=request.aligned)
                batch = as_batch(layout, batched)
                lengths = layout.lengths
                del layout  # freed before the collector can walk it

        if not request.aligned:
            batch.trace = make_layout
        if request.max_length is None and self.model_max_length < _NO_LENGTH_LIMIT:
            longest = range(max(lengths, default=0))  # only its length is looked at
            self._eventual_warn_about_too_long_sequence(longest, None, options.get("verbose", True))
        return batch

    def _warn_of_other_form(self, texts: object) -> None:
        """It does not convert, as decoding and offsets must give the caller's own text back."""
        if not self.trained_form or "warned_of_form" in self._derived or is_in_form(texts, self.trained_form):
            return
        self._derived["warned_of_form"] = True
        form = self.trained_form.upper()
        warnings.warn(
            f"this checkpoint was trained on text in the Unicode form {form}, and this text is in another, which can "
            f'make results much worse; convert inputs and targets with unicodedata.normalize("{form}", text)',
            stacklevel=4,
        )

    def _request(
        self,
        add_eos: bool,
        padding: PaddingStrategy,
        truncation: TruncationStrategy,
        max_length: int | None,
        options: dict[str, Any],
    ) -> Request:
        """Fills in the tokenizer's defaults for what a call leaves open."""
        get = options.get
        side = get("padding_side") or self.padding_side
        if side not in ("left", "right"):
            raise MyT5Error(f"padding_side must be 'left' or 'right', not {side!r}")
        attention_mask = get("return_attention_mask")
        if attention_mask is None:
            attention_mask = "attention_mask" in self.model_input_names
        token_type_ids = get("return_token_type_ids")
        if token_type_ids is None:
            token_type_ids = "token_type_ids" in self.model_input_names
        return Request(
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
            attention_mask=attention_mask,
            token_type_ids=token_type_ids,
            special_tokens_mask=bool(get("return_special_tokens_mask")),
            offsets=bool(get("return_offsets_mapping")),
            overflow=bool(get("return_overflowing_tokens")),
            length=bool(get("return_length")),
            prefix_space=bool(get("add_prefix_space", self.add_prefix_space)),
            divide_offsets=bool(get("divide_offsets", self.divide_offsets)),
            codec=self.codec,
        )

    def _special_id(self, name: str) -> int | None:
        # `self.eos_token_id` goes through a `__getattr__` that is as slow as encoding a sentence.
        token = self._special_tokens_map[name]
        if token is None:
            return None
        return self._convert_token_to_id_with_added_voc(str(token))

    def _switch_to_input_mode(self) -> None:
        """Does nothing. Each call looks for this method, and not finding it is slow."""

    def prepare_for_tokenization(
        self,
        text: str,
        is_split_into_words: bool = False,
        **kwargs: object,
    ) -> tuple[str, dict[str, object]]:
        """Applies `add_prefix_space` for `tokenize`, and returns the options that are left."""
        self._warn_of_other_form(text)
        if kwargs.pop("add_prefix_space", self.add_prefix_space):
            text = with_prefix_space(text)
        return text, kwargs

    def _tokenize(self, text: str, **kwargs: object) -> list[str]:
        return byte_tokens(self.codec.encode(text))

    def build_inputs_with_special_tokens(
        self,
        token_ids_0: list[int],
        token_ids_1: list[int] | None = None,
    ) -> list[int]:
        """Makes `A </s>` or `A </s> B </s>`. An eos that is already there is not doubled."""
        eos = [self.eos_token_id]
        ids = token_ids_0
        if ids[-1:] != eos:
            ids = ids + eos
        if token_ids_1 is None:
            return ids
        return ids + self.build_inputs_with_special_tokens(token_ids_1)

    def get_special_tokens_mask(
        self,
        token_ids_0: list[int],
        token_ids_1: list[int] | None = None,
        already_has_special_tokens: bool = False,
    ) -> list[int]:
        """Marks with 1 the eos tokens that the ids would get, or the special ones that they have."""
        if already_has_special_tokens:
            return super().get_special_tokens_mask(token_ids_0, token_ids_1, True)
        length = len(self.build_inputs_with_special_tokens(token_ids_0))
        mask = [0] * (length - 1) + [1]
        if token_ids_1 is None:
            return mask
        return mask + self.get_special_tokens_mask(token_ids_1)

    def create_token_type_ids_from_sequences(
        self,
        token_ids_0: list[int],
        token_ids_1: list[int] | None = None,
    ) -> list[int]:
        """A zero for each token, as T5 has no token types."""
        return [0] * len(self.build_inputs_with_special_tokens(token_ids_0, token_ids_1))

    # Decoding

    def decode(self, token_ids: Ids, skip_special_tokens: bool = False, **kwargs: Any) -> Any:
        """Returns a string for a sequence of ids, or a list of strings for a batch.

        It takes lists, arrays and tensors. `errors` says what becomes of a cut-off or unassigned
        code: `ignore` (the default) drops it, `replace` writes U+FFFD, and `strict` raises
        `UnicodeDecodeError`. The label -100 is read as padding.
        """
        rows, batched = as_rows(token_ids)
        texts = self._decode_rows(rows, skip_special_tokens, **kwargs)
        return texts if batched else texts[0]

    def batch_decode(
        self,
        sequences: Ids,
        skip_special_tokens: bool = False,
        clean_up_tokenization_spaces: bool | None = None,
        **kwargs: Any,
    ) -> list[str]:
        """Returns a string for each row of ids. It takes the options of `decode`."""
        rows, batched = as_rows(sequences)
        if not batched and len(rows[0]) == 0:
            return []
        return self._decode_rows(rows, skip_special_tokens, clean_up_tokenization_spaces, **kwargs)

    def _decode_rows(
        self,
        rows: list[IdRow],
        skip_special_tokens: bool,
        clean_up_tokenization_spaces: bool | None = None,
        errors: str = "ignore",
        **_: object,
    ) -> list[str]:
        texts = self.codec.decode_rows(rows, self.token_texts(skip_special_tokens), errors)
        if clean_up_tokenization_spaces is None:
            clean_up_tokenization_spaces = self.clean_up_tokenization_spaces
        if clean_up_tokenization_spaces:
            return [self.clean_up_tokenization(text) for text in texts]
        return texts

    def token_texts(self, skip_special_tokens: bool) -> TokenTexts:
        """By id, the UTF-8 text of each added token: empty if skipped, and None for a byte."""
        # Listing the special ids takes longer than decoding a sentence, so the result is cached.
        # Special tokens can be reassigned at any time, so it is kept with those it was made for.
        key = "keeping"
        special: tuple[object, ...] = ()
        if skip_special_tokens:
            key = "skipping"
            special = (*self._special_tokens_map.values(), *self._extra_special_tokens)
        made_for, texts = self._derived.get(key, (None, ()))
        if made_for != special:
            texts = self._added.texts_by_id(self._skipped_ids() if special else ())
            self._derived[key] = (special, texts)
        return texts

    def _skipped_ids(self) -> set[int]:
        # As in the fast tokenizers, a token stays special when the list of them is replaced.
        ever_special = {index for index, one in self._added_tokens_decoder.items() if one.special}
        return ever_special.union(self.all_special_ids)

    def convert_ids_to_tokens(
        self,
        ids: int | Iterable[int],
        skip_special_tokens: bool = False,
    ) -> str | list[str]:
        """The token name of one id, or of each. It skips the same tokens as `decode`."""
        if skip_special_tokens and not isinstance(ids, int):
            skipped = self._skipped_ids()
            ids = [token_id for token_id in map(int, ids) if token_id not in skipped]
        return super().convert_ids_to_tokens(ids, skip_special_tokens)

    def convert_tokens_to_string(self, tokens: list[str]) -> str:
        """The text of these token names, with special tokens and spaces as they are."""
        ids = self.convert_tokens_to_ids(list(tokens))
        return self._decode_rows([ids], False, clean_up_tokenization_spaces=False)[0]

    # transformers' lower-level interface, on token names

    @property
    def decompose_rewriter(self) -> TokenRewriter:
        """Applies the decompose map, or undoes it."""
        return TokenRewriter(self.codec.decompose, self.codec.compose)

    @property
    def merge_rewriter(self) -> TokenRewriter:
        """Applies the merge map, or undoes it."""
        return TokenRewriter(self.codec.merge, self.codec.expand)

    def morphological_encode(self, indices: list[str]) -> list[str]:
        """Turns UTF-8 bytes into MYTE bytes."""
        decomposed = self.decompose_rewriter.rewrite_bytes(indices)
        return self.merge_rewriter.rewrite_bytes(decomposed)

    def morphological_decode(self, indices: list[str]) -> list[str]:
        """Turns MYTE bytes into UTF-8 bytes."""
        decomposed = self.merge_rewriter.rewrite_bytes(indices, reverse=True)
        return self.decompose_rewriter.rewrite_bytes(decomposed, reverse=True)


class _Derived(dict[str, Any]):
    """What a tokenizer works out on first use.

    It pickles as empty, so that `datasets` gives a used tokenizer the fingerprint of a fresh one.
    """

    def __reduce__(self) -> tuple[Callable[[], "_Derived"], tuple[()]]:
        return _Derived, ()


def _recorded_form(name: str, options: dict[str, Any]) -> Form | None:
    """The Unicode form in our record: in `config.json`, or for an adapter in a file of its own."""
    if os.path.isfile(name):
        return None
    if config := optional_file(name, "config.json", **options):
        return form_of((read_json(config).get("myt5_hf") or {}).get("normalise"))
    if record := optional_file(name, "myt5_hf.json", **options):
        return form_of(read_json(record).get("normalise"))
    return None


def _with_extra_ids(
    tokens: Sequence[str | AddedToken] | None,
    extra_ids: int,
) -> Sequence[str | AddedToken] | None:
    """The additional special tokens: those given, or else the `<extra_id_N>` ones."""
    if extra_ids <= 0:
        return tokens
    if tokens is None:
        return [f"<extra_id_{index}>" for index in range(extra_ids)]
    found = len({str(token) for token in tokens if "extra_id" in str(token)})
    if tokens and found != extra_ids:
        problem = f"additional_special_tokens has {found} extra_id tokens"
        raise MyT5Error(f"extra_ids is {extra_ids}, but {problem}")
    return tokens


def _stripping_token(token: str | AddedToken) -> AddedToken:
    """As in transformers, a token that is given as a string takes the white space around it."""
    if isinstance(token, str):
        return AddedToken(token, lstrip=True, rstrip=True)
    return token


def _refuse_byte_names(tokens: Iterable[str | AddedToken]) -> None:
    for token in tokens:
        if str(token) in ID_OF_BYTE_TOKEN:
            raise MyT5Error(
                f"cannot add the token {str(token)!r}: that is the name of the byte 0x{token}, "
                f"and the two would share an id. Use another spelling, such as '<{token}>'"
            )


def save_tokenizer(tokenizer: PreTrainedTokenizerBase, folder: Path) -> None:
    """Saves any tokenizer, ByT5's too, so that transformers 4 can also read it."""
    tokenizer.save_pretrained(folder)
    use_portable_keys(folder / "tokenizer_config.json")


def use_portable_keys(config_file: PathLike) -> None:
    """Rewrites a `tokenizer_config.json` so that transformers 4 can read it.

    Version 5 lists tokens under a key where version 4 expects a mapping. Both read the older key.
    """
    config = read_json(config_file)
    if isinstance(config.get("extra_special_tokens"), list):
        config["additional_special_tokens"] = config.pop("extra_special_tokens")
        write_json(config_file, config, force=True)


register(MyT5Tokenizer)
