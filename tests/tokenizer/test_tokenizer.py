import copy
import json
import pickle
import unicodedata
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import transformers
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import ALL_SENTENCES, python, texts, texts_with_specials
from tokenizers import Regex, Tokenizer, models, pre_tokenizers, processors
from transformers import AddedToken, TextStreamer
from transformers.models.myt5.tokenization_myt5 import MyT5Tokenizer as Stock

from myt5_hf import MyT5Error, MyT5IteratorStreamer, MyT5Streamer, MyT5Tokenizer

pytestmark = pytest.mark.filterwarnings("ignore:This (sequence|text) already", "ignore:`max_length` is ignored")
TENSORS = ["np", "pt"] if transformers.is_torch_available() else ["np"]
sides = st.sampled_from(["left", "right"])
call_options = st.fixed_dictionaries(
    {},
    optional={
        "add_special_tokens": st.booleans(),
        "padding": st.sampled_from([True, False, "max_length"]),
        "truncation": st.sampled_from([True, False, "only_first", "only_second"]),
        "max_length": st.sampled_from([0, 1, 2, 4, 8, 12, 40]),
        "pad_to_multiple_of": st.just(4),
        "padding_side": sides,
        "split_special_tokens": st.booleans(),
        "return_attention_mask": st.booleans(),
        "return_tensors": st.sampled_from(TENSORS),
    },
)


@pytest.fixture(scope="module")
def both(maps_file):
    return MyT5Tokenizer(maps_file), Stock(maps_file)


def listed(value):
    if getattr(value, "dtype", None) == np.dtype(object):  # rows of unequal length
        return [list(row) for row in value]
    return (type(value), value.tolist()) if hasattr(value, "tolist") else value


def outcome(tokenizer, *args, **kwargs):
    try:
        return {key: listed(value) for key, value in tokenizer(*args, **kwargs).items()}
    except ValueError:
        return "refused"


def assert_same(both, *args, **kwargs):
    assert outcome(both[0], *args, **kwargs) == outcome(both[1], *args, **kwargs)


@given(st.data(), st.sampled_from([texts, texts_with_specials]), call_options, sides)
@settings(max_examples=1000)
@pytest.mark.slow
def test_same_ids_and_masks_as_stock(both, data, kind, options, truncation_side):
    for tokenizer in both:
        tokenizer.truncation_side = truncation_side
    first, second = data.draw(
        st.lists(st.tuples(kind, kind), min_size=1, max_size=3).map(lambda p: zip(*p, strict=True))
    )
    inputs = [
        {"text": first[0]},
        {"text": list(first)},
        {"text": first[0], "text_pair": second[0]},
        {"text": list(first), "text_pair": list(second)},
        {"text": list(zip(first, second, strict=True))},
        {"text": list(first), "text_target": list(second)},
        {"text": list(first), "is_split_into_words": True},
        {"text": [list(first), list(second)], "is_split_into_words": True},
    ]
    assert_same(both, **data.draw(st.sampled_from(inputs)), **options)


@given(texts, texts, st.booleans())
def test_further_outputs_and_public_methods_equal_stocks(both, text, pair, padding):
    flags = dict.fromkeys(["return_length", "return_special_tokens_mask", "return_token_type_ids"], True)
    assert_same(both, [text, pair], padding=padding, **flags)
    assert_same(both, text, pair, padding="max_length", max_length=50, **flags)
    ours, stock = both
    hexed = [f"{byte:02x}" for byte in text.encode()]
    assert ours.tokenize(text + "</s>") == stock.tokenize(text + "</s>")
    assert ours.morphological_encode(hexed) == stock.morphological_encode(hexed)
    assert ours.encode([5, 6], ["61", "</s>"]) == stock.encode([5, 6], ["61", "</s>"])
    assert ours.convert_tokens_to_string(ours.tokenize(text)) == ours.decode(ours.encode(text), True)


def test_vocabulary_equals_stocks(both):
    ours, stock = both
    assert (ours.get_vocab(), len(ours), ours.vocab_size) == (stock.get_vocab(), 384, stock.vocab_size)
    assert (ours.all_special_ids, ours.byte_maps) == (stock.all_special_ids, stock.byte_maps)
    assert not {name for name in dir(stock) if name[0] != "_"} - set(dir(ours))


@given(
    st.lists(st.sampled_from(["<a>", "world", "or", "orl", "w", "ld", " ", "x", "</s>"]), max_size=8).map("".join),
    st.data(),
)
@settings(max_examples=150)
@pytest.mark.slow
def test_added_tokens_split_as_in_stock(maps_file, text, data):
    pair = MyT5Tokenizer(maps_file, extra_ids=0), Stock(maps_file, extra_ids=0)
    for content in data.draw(st.lists(st.sampled_from(["<a>", "world", "or", "orl", "x"]), unique=True)):
        flags = {name: data.draw(st.booleans()) for name in ("lstrip", "rstrip", "single_word")}
        for tokenizer in pair:
            tokenizer.add_tokens([AddedToken(content, **flags)])
    assert_same(pair, text)


def test_look_alikes_decode_to_the_ordinary_characters(tok):
    assert tok.decode(tok.encode("Kenya; OK 你 ά"), skip_special_tokens=True) == "Kenya; OK 你 ά"


@pytest.mark.parametrize("broken", ["52", "52 85", "52 bf bf bf", "42 bf", "5a", "85 85", "41"])
def test_a_broken_code_never_becomes_a_letter(tok, broken):
    ids = [byte + 3 for byte in b"1" + bytes.fromhex(broken) + b"2"]
    assert tok.decode(ids) == "12"
    assert set(tok.decode(ids, errors="replace")) == {"1", "\ufffd", "2"}
    with pytest.raises(UnicodeDecodeError, match="incomplete or unassigned code"):
        tok.decode(ids, errors="strict")


@pytest.mark.parametrize(
    "wrap", [list, tuple, np.array, lambda x: pytest.importorskip("torch").tensor(x), lambda x: np.array(x, np.int16)]
)
def test_decode_takes_any_container(tok, wrap):
    assert tok.decode(wrap([107, 108, -100])) == "hi<pad>"
    assert tok.decode(wrap([[107, 108], [108, 1]]), skip_special_tokens=True) == ["hi", "i"]
    assert tok.batch_decode([wrap([107, 108]), wrap([259])]) == ["hi", "<extra_id_0>"]
    assert tok.decode(wrap([107])[0]) == "h"
    assert (tok.decode(wrap([])), tok.batch_decode(wrap([]))) == ("", [])
    for bad in (384, -1):
        with pytest.raises(MyT5Error, match=f"the id {bad}"):
            tok.decode(wrap([107, bad]))


def test_bad_input_is_named(tok):
    assert tok.convert_tokens_to_ids("zz") == tok.convert_tokens_to_ids("long") == tok.unk_token_id
    for call, cause in [
        (lambda: tok(["fine", "ab\udc00"]), "text 1 has the lone surrogate U.DC00 at position 2"),
        (lambda: tok("<pad>b\udc00"), "at position 6"),
        (lambda: tok.add_tokens(["7e"]), "name of the byte 0x7e"),
        (lambda: tok.add_special_tokens({"mask_token": "de"}), "name of the byte 0xde"),
        (lambda: tok.decode(np.zeros((2, 3))), "take their argmax"),
        (lambda: tok.decode([5], errors="skip"), "errors must be one of"),
        (lambda: tok(["a", None]), "expected a string"),
    ]:
        with pytest.raises(MyT5Error, match=cause):
            call()
    assert (len(tok), tok.mask_token) == (384, None)


def test_added_tokens_decode_and_follow_later_changes(tok):
    assert tok.decode(tok.encode("a <x>"), True) == "a <x>"
    tok.add_tokens(["<x>", "Kenya"])
    assert tok.encode("Kenya<x>") == [385, 384, 1]
    assert tok.decode([385, 384, 1], True) == "Kenya<x>"
    tok.mask_token = "<x>"
    assert tok.decode([385, 384, 1], True) == "Kenya"


def test_offsets_are_characters_of_the_original_text(tok):
    batch = tok("É Hello </s> ప్రపంచ", return_offsets_mapping=True)
    spans = [(0, 1)] * 4 + [(1, 2)] + [(2, 6)] * 2 + [(6, 7), (8, 12)] + [(13, 19)] * 3 + [(0, 0)]
    assert batch.offset_mapping == spans
    assert (batch.char_to_token(3), tuple(batch.token_to_chars(5)), batch.tokens()[8]) == (5, (2, 6), "</s>")


@given(texts)
def test_offsets_cover_the_text_in_order(both, text):
    batch = both[0](text, return_offsets_mapping=True, add_special_tokens=False)
    assert batch.input_ids == both[0].encode(text, add_special_tokens=False)
    assert batch.offset_mapping == sorted(batch.offset_mapping)
    assert {i for start, end in batch.offset_mapping for i in range(start, end)} == set(range(len(text)))


@pytest.mark.parametrize("tensors", TENSORS)
def test_word_ids(tok, tensors):
    words = [["Hello", "", "wé"], ["a", "b"]]
    batch = tok(words, is_split_into_words=True, padding=True, return_offsets_mapping=True, return_tensors=tensors)
    assert batch.word_ids(0) == [0, 0, 0, 2, 2, 2, 2, None]
    assert batch.word_ids(1) == [0, 1, *[None] * 6]
    assert tuple(batch.word_to_tokens(0, 2)) == (3, 7)
    assert batch.offset_mapping[0, 4].tolist() == [1, 2]
    assert pickle.loads(pickle.dumps(batch)).word_ids(0) == batch.word_ids(0)


@pytest.mark.parametrize("side", ["right", "left"])
@pytest.mark.parametrize("strategy", ["only_first", "only_second", None])
def test_overflow_is_as_a_fast_tokenizer_gives_it(tok, side, strategy):
    backend = Tokenizer(models.WordLevel({"<pad>": 0, "</s>": 1, "?": 2} | {c: ord(c) + 3 for c in "0123456789"}, "?"))
    backend.pre_tokenizer = pre_tokenizers.Split(Regex("."), "isolated")
    backend.post_processor = processors.TemplateProcessing("$A </s>", "$A </s> $B </s>", [("</s>", 1)])
    fast = transformers.PreTrainedTokenizerFast(tokenizer_object=backend, pad_token="<pad>", truncation_side=side)
    tok.truncation_side = side
    long, short = ["01234567890123456", "987"], ["55", "4"]
    inputs = {"only_first": (long, short), "only_second": (short, long), None: (long,)}[strategy]
    options = {"truncation": strategy or True, "max_length": 10, "stride": 2, "padding": True}
    options |= {"return_overflowing_tokens": True, "return_offsets_mapping": True, "return_token_type_ids": False}
    ours, theirs = tok(*inputs, **options), fast(*inputs, **options)
    assert dict(ours) == dict(theirs)
    rows = range(len(ours.input_ids))
    assert len(rows) > 3
    assert [ours.sequence_ids(row) for row in rows] == [theirs.sequence_ids(row) for row in rows]
    with pytest.raises(MyT5Error, match="stride=9 must be less"):
        tok(*inputs, **options | {"stride": 9})


def streamed(streamer, ids):
    pieces = []
    streamer.on_finalized_text = lambda text, stream_end=False: pieces.append(text)
    for token_id in ids:
        streamer.put(np.array([token_id]))
    streamer.end()
    return pieces


@given(texts.map(lambda t: unicodedata.normalize("NFC", t)), st.lists(st.integers(0, 262), max_size=12), st.booleans())
@settings(max_examples=300)
def test_the_streamer_prints_what_decode_gives(both, text, noise, skip):
    ids, options = both[0].encode(text) + noise, {"skip_special_tokens": skip, "errors": "replace"}
    assert "".join(streamed(MyT5Streamer(both[0], **options), ids)) == both[0].decode(ids, **options)


def test_streamers_print_early_and_right(tok):
    assert streamed(MyT5Streamer(tok), tok.encode("É 1", add_special_tokens=False)) == ["É", " ", "1", ""]
    assert "".join(streamed(TextStreamer(tok), tok.encode("Hello world again")[:-1])) == "Hello world again"
    iterator = MyT5IteratorStreamer(tok, skip_special_tokens=True, timeout=5)
    iterator.put(np.array([tok.encode("Witaj")]))
    iterator.end()
    assert "".join(iterator) == "Witaj"


def test_copies_and_threads(tok):
    tok.add_tokens(["<x>"])
    expected = tok([*ALL_SENTENCES, "<x>"])
    for other in (pickle.loads(pickle.dumps(tok)), copy.deepcopy(tok)):
        assert other([*ALL_SENTENCES, "<x>"]) == expected
        other.add_tokens(["river"])
    with ThreadPoolExecutor(4) as pool:
        assert all(batch == expected for batch in pool.map(tok, [[*ALL_SENTENCES, "<x>"]] * 50))


@pytest.mark.parametrize("start", ["fork", "spawn"])
@pytest.mark.slow
def test_data_loader_workers(tok, start):
    torch = pytest.importorskip("torch")
    loader = torch.utils.data.DataLoader(ALL_SENTENCES, 6, num_workers=1, collate_fn=tok, multiprocessing_context=start)
    assert [row for batch in loader for row in batch["input_ids"]] == tok(ALL_SENTENCES).input_ids


@pytest.mark.slow
def test_datasets_finds_its_cache_from_another_process(maps_file, tmp_path):
    datasets = pytest.importorskip("datasets")
    datasets.Dataset.from_dict({"text": ALL_SENTENCES}).save_to_disk(tmp_path)
    tok = MyT5Tokenizer(maps_file)
    tok.decode(tok.encode("used before"), True)
    mapped = datasets.load_from_disk(tmp_path).map(tok, input_columns="text", batched=True, num_proc=2)
    assert list(mapped["input_ids"]) == tok(ALL_SENTENCES).input_ids
    code = """
import sys, datasets, myt5_hf
tok = myt5_hf.MyT5Tokenizer(sys.argv[1])
print(datasets.load_from_disk(sys.argv[2]).map(tok, input_columns="text", batched=True, num_proc=2).cache_files)
"""
    assert python(code, maps_file, tmp_path) == str(mapped.cache_files)


@pytest.mark.parametrize(("writer", "reader"), [(MyT5Tokenizer, Stock), (Stock, MyT5Tokenizer)])
def test_saved_folders_load_in_the_other_class(maps_file, tmp_path, writer, reader):
    saved = writer(maps_file, padding_side="left")
    saved.add_tokens(["<x>"])
    saved.save_pretrained(tmp_path)
    batch = [*ALL_SENTENCES, "a <x> </s> b <extra_id_3>"]
    assert reader.from_pretrained(tmp_path)(batch, padding=True) == saved(batch, padding=True)


def test_saved_special_tokens_are_under_the_key_that_transformers_4_reads(tok, tmp_path):
    tok.add_special_tokens({"extra_special_tokens": ["<x>"]}, replace_extra_special_tokens=False)
    tok.save_pretrained(tmp_path)
    config = json.loads((tmp_path / "tokenizer_config.json").read_text())
    assert "extra_special_tokens" not in config and len(config["additional_special_tokens"]) == 126
    assert MyT5Tokenizer.from_pretrained(tmp_path).all_special_ids == tok.all_special_ids


def test_a_folder_without_maps_never_gets_the_bundled_ones(tok, tmp_path):
    tok.save_pretrained(tmp_path)
    (tmp_path / "byte_maps.json").unlink()
    for loader in (MyT5Tokenizer, transformers.AutoTokenizer):
        with pytest.raises(OSError, match=r"has no byte_maps\.json"):
            loader.from_pretrained(tmp_path)


@pytest.mark.parametrize(
    ("imports", "package"),
    [
        ("import myt5_hf; assert 'transformers' not in sys.modules; from transformers import AutoTokenizer", "myt5_hf"),
        ("from transformers import AutoTokenizer; import myt5_hf", "myt5_hf"),
        ("from myt5_hf import MyT5Tokenizer; from transformers import AutoTokenizer", "myt5_hf"),
        ("from transformers import AutoTokenizer", "transformers"),
    ],
)
@pytest.mark.slow
def test_auto_tokenizer_without_torch(checkpoint, imports, package):
    code = (
        f"import sys; sys.modules['torch'] = None; {imports}; print(type(AutoTokenizer.from_pretrained(sys.argv[1])))"
    )
    assert python(code, checkpoint).startswith(f"<class '{package}.")


def test_other_t5_models_keep_their_tokenizer(tmp_path):
    transformers.ByT5Tokenizer().save_pretrained(tmp_path)
    transformers.T5Config().save_pretrained(tmp_path)
    assert type(transformers.AutoTokenizer.from_pretrained(tmp_path)) is transformers.ByT5Tokenizer
