"""Offsets and words as the standard QA and tagging recipes use them."""

import gzip
import json
import logging
import pickle
from bisect import bisect_left, bisect_right
from itertools import pairwise

import pytest
import transformers
from hypothesis import given
from samples import texts

from myt5_hf import MyT5Tokenizer
from myt5_hf.codec import reference as python_core
from myt5_hf.codec.reference import character_kinds


@pytest.fixture(scope="module")
def divided(maps_file):
    return MyT5Tokenizer(maps_file, divide_offsets=True)


def labelled(offsets, start, end):
    """The last token that starts at or before the answer, and the first that ends at or after it."""
    return bisect_right(offsets, start, key=lambda span: span[0]) - 1, bisect_left(offsets, end, key=lambda s: s[1])


def offsets_of(tokenizer, text, **options):
    return tokenizer(text, return_offsets_mapping=True, add_special_tokens=False, **options).offset_mapping


def test_an_answer_inside_a_code_can_be_labelled():
    text, tokenizer = "He lives in Australia now.", MyT5Tokenizer()
    assert labelled(offsets_of(tokenizer, text), 12, 21) == (11, 9)
    offsets = offsets_of(tokenizer, text, divide_offsets=True)
    first, last = labelled(offsets, 12, 21)
    assert first <= last and text[offsets[first][0] : offsets[last][1]].strip() == "Australia"


@given(texts)
def test_divided_offsets_tile_the_text_and_no_answer_ends_before_it_starts(divided, text):
    for prefix in (False, True):
        offsets = offsets_of(divided, text, add_prefix_space=prefix, split_special_tokens=True)
        assert "".join(text[start:end] for start, end in offsets) == text
        assert all(one[1] == other[0] for one, other in pairwise(offsets))
        assert all(first == last for first, last in (labelled(offsets, at, at + 1) for at in range(len(text))))


@given(texts)
def test_the_core_traces_as_its_python_reference_and_as_before(divided, text):
    codec = divided.codec
    rewriters = python_core.Rewriter(codec.maps.decompose), python_core.Rewriter(codec.maps.merge)
    assert codec.trace([text], [3], True) == python_core.trace_texts(*rewriters, (text,), (3,), character_kinds())
    assert codec.trace([text], [0])[1] == [list(map(tuple, codec.encode_with_spans(text)[1].tolist()))]


def reference_spans(reference, task):
    for file in sorted((reference / f"tasks/{task}/test").iterdir()):
        for record in map(json.loads, gzip.decompress(file.read_bytes()).splitlines()):
            if task == "ner":
                data = record["text"].encode()
                edges = [(span["start_byte"], span["limit_byte"]) for span in record["spans"]]
                yield from ((record["text"], *(len(data[:edge].decode()) for edge in pair)) for pair in edges)
            elif (start := record["context"].find(record["target"])) >= 0:
                yield record["context"], start, start + len(record["target"])


@pytest.mark.parametrize("inventory", ["bundled", "released"])
@pytest.mark.parametrize(("task", "most_lost"), [("qa_in_lang", 0.015), ("ner", 0.005)])
@pytest.mark.slow
def test_nearly_all_real_spans_can_be_expressed(reference, released_file, inventory, task, most_lost):
    tokenizer = MyT5Tokenizer(released_file if inventory == "released" else None, divide_offsets=True)
    lost = []
    for text, start, end in reference_spans(reference, task):
        offsets = offsets_of(tokenizer, text)
        first, last = labelled(offsets, start, end)
        assert first <= last
        lost.append(text[offsets[first][0] : offsets[last][1]].strip() != text[start:end].strip())
    print(f"{inventory} {task}: {sum(lost)} of {len(lost)}")
    assert len(lost) > 3000 and sum(lost) <= most_lost * len(lost)


@pytest.mark.slow
def test_the_settings_are_saved(tok, checkpoint, tmp_path):
    assert (tok.divide_offsets, tok.add_prefix_space) == (False, None)
    first = transformers.AutoTokenizer.from_pretrained(checkpoint, divide_offsets=True)
    first.add_prefix_space = True
    first.save_pretrained(tmp_path)
    for again in (transformers.AutoTokenizer.from_pretrained(tmp_path), pickle.loads(pickle.dumps(first))):
        assert offsets_of(again, "Hello") == [(0, 0), (0, 2), (2, 4), (4, 5)]


def test_words_get_a_space_if_asked_and_a_warning_if_nothing_is_said(tok, maps_file):
    words, spaced = ["Rain", "in", "</s>", "Kano"], MyT5Tokenizer(maps_file, add_prefix_space=True)
    with pytest.warns(UserWarning, match="no space between them"):
        assert tok.decode(tok(words, is_split_into_words=True).input_ids, True) == "RaininKano"
    batch = spaced(words, is_split_into_words=True, return_offsets_mapping=True)
    assert spaced.decode(batch.input_ids, True) == " Rain in Kano"
    assert [tuple(batch.word_to_chars(index)) for index in range(4)] == [(0, len(word)) for word in words]
    assert spaced(["Rain", " in", ""]) == tok([" Rain", " in", ""])
    assert spaced.tokenize("a") == ["20", "61"]


def test_rows_have_all_that_a_fast_tokenizers_have(tok):
    options = {"truncation": "only_second", "max_length": 7, "stride": 1, "padding": "max_length"}
    row = tok("a", "012345", return_offsets_mapping=True, **options)[0]
    assert (row.attention_mask, row.special_tokens_mask) == ([1] * 7, [0, 1, 0, 0, 0, 0, 1])
    (rest,) = row.overflowing
    assert (tok.decode(rest.ids), rest.attention_mask, rest.overflowing) == ("a</s>345</s><pad>", [1] * 6 + [0], [])
    plain = tok(["a", "bc"], padding=True)
    assert tok.is_fast and plain.word_ids(0) == [0, None, None] and plain.char_to_token(1, 1) == 1
    assert len(pickle.dumps(tok("a"))) < 300


@pytest.mark.parametrize(
    ("texts", "options"),
    [(["abcdef"], {}), (["abc", "def"], {}), (["abcdef"], {"return_offsets_mapping": True}), (["abc<pad>def"], {})],
)
def test_every_path_warns_of_a_text_that_is_too_long(tok, caplog, monkeypatch, texts, options):
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)
    tok.model_max_length = 5
    tok(*texts, truncation=True, **options)
    assert not caplog.text
    tok(*texts, **options)
    assert "longer than the specified maximum" in caplog.text


def test_sentinels_stay_special_when_the_list_is_replaced(tok, tmp_path):
    tok.add_special_tokens({"additional_special_tokens": ["[X]"]})
    tok.save_pretrained(tmp_path)
    for tokenizer in (tok, MyT5Tokenizer.from_pretrained(tmp_path)):
        ids = tokenizer.encode("a<extra_id_0>[X]b")
        assert (tokenizer.decode(ids, True), tokenizer.convert_ids_to_tokens(ids, True)) == ("ab", ["61", "62"])


@pytest.mark.slow
class TestPipeline:
    SENTENCES = (
        (["Amina", "Ɗanjuma", "lives", "in", "Kano", "."], [1, 2, 0, 0, 3, 0]),
        (["Rain", "in", "Kano", ",", "said", "Ọlá", "."], [0, 0, 3, 0, 0, 1, 0]),
    )

    @pytest.fixture(scope="class")
    def folder(self, tmp_path_factory):
        """Trained by the usual recipe, which labels each word's first token."""
        torch = pytest.importorskip("torch")
        folder, tokenizer = tmp_path_factory.mktemp("tagger"), MyT5Tokenizer(add_prefix_space=True)
        torch.manual_seed(0)
        names = dict(enumerate(["O", "B-PER", "I-PER", "B-LOC"]))
        shape = {"vocab_size": 384, "d_model": 64, "d_ff": 64, "num_layers": 2, "num_heads": 2, "dropout_rate": 0.0}
        model = transformers.T5ForTokenClassification(transformers.T5Config(id2label=names, **shape))
        torch.nn.init.normal_(model.classifier.weight, std=0.05)
        positions = model.transformer.encoder.block[0].layer[0].SelfAttention.relative_attention_bias
        torch.nn.init.normal_(positions.weight, std=3)  # so that it can tell its neighbours apart from the start
        optimiser = torch.optim.Adam(model.parameters(), 0.002)
        for words, tags in self.SENTENCES * 150:
            batch = tokenizer(words, is_split_into_words=True, return_tensors="pt")
            pairs = pairwise([None, *batch.word_ids()])
            labels = [-100 if word in (before, None) else tags[word] for before, word in pairs]
            (loss := model(**batch, labels=torch.tensor([labels])).loss).backward()
            optimiser.step()
            optimiser.zero_grad()
        assert loss < 0.05
        model.save_pretrained(folder)
        tokenizer.save_pretrained(folder)
        return folder

    def test_entities_are_real_words_with_their_spans(self, folder):
        tagger = transformers.pipeline("token-classification", str(folder), aggregation_strategy="first")
        found = tagger(["Amina Ɗanjuma  lives in Kano.", "Rain in Kano, said Ọlá."], batch_size=2)
        assert [[(e["entity_group"], e["word"], e["start"], e["end"]) for e in row] for row in found] == [
            [("PER", "Amina Ɗanjuma", 0, 13), ("LOC", "Kano", 24, 28)],
            [("LOC", "Kano", 8, 12), ("PER", "Ọlá", 19, 22)],
        ]
        split = tagger([self.SENTENCES[0][0]], is_split_into_words=True)
        assert [entity["word"] for entity in split[0]] == ["Amina Ɗanjuma", "Kano"]
        assert tagger("") == []

    @pytest.mark.parametrize("prefix", [True, False])
    @pytest.mark.parametrize("strategy", ["none", "simple", "first", "max", "average"])
    def test_with_a_stride_the_whole_text_comes_back_once(self, folder, strategy, prefix):
        tokenizer = MyT5Tokenizer.from_pretrained(folder, model_max_length=16, add_prefix_space=prefix)
        tagger = transformers.pipeline("ner", str(folder), tokenizer=tokenizer, ignore_labels=[])
        text = "Amina Bello lives in the north of Kano, 北京 and Ọ̀yọ́. " * 3
        options = {} if strategy == "none" else {"aggregation_strategy": strategy}
        found = tagger(text, stride=5, **options)
        assert all(entity["word"] == text[entity["start"] : entity["end"]] != "" for entity in found)
        assert "".join("".join(entity["word"] for entity in found).split()) == "".join(text.split())
        if strategy in ("first", "max", "average"):
            assert not any(text[e["end"] - 1 : e["end"] + 1].isalpha() and text[e["end"]].isascii() for e in found)

    def test_other_tokenizers_keep_transformers_pipeline(self, folder):
        tagger = transformers.pipeline("ner", str(folder), tokenizer=transformers.ByT5Tokenizer())
        assert type(tagger) is transformers.TokenClassificationPipeline
