"""A restricted output keeps its guarantee whatever the weights are. The checks here share no code with the rules."""

import json
import unicodedata
from itertools import product

import pytest
import regex
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import ALL_SENTENCES, model_and_tokenizer, texts, write_json_lines

import myt5_hf
from myt5_hf import MyT5Error, MyT5Tokenizer, RestrictionLogitsProcessor, generate
from myt5_hf.codec import _core
from myt5_hf.codec import reference as python_core
from myt5_hf.decoding.restrictions.trie import ByteTrie, Node
from myt5_hf.decoding.search import Search
from myt5_hf.model.checkpoint import update_record
from myt5_hf.model.creating import create_config
from myt5_hf.model.untied_t5 import T5ForConditionalGeneration
from myt5_hf.tokenizer.plain import codec_of

KINDS = ["marks", "case", "spaces", "punctuation"]
SEARCHES = {
    "greedy": {},
    "without drafts": {"draft": False},
    "beams": {"num_beams": 3},
    "sampling": {"do_sample": True, "temperature": 5.0, "num_return_sequences": 2},
    "sampled beams": {"do_sample": True, "num_beams": 2},
    "pieces": {"chunk": 24},
}
PHRASES = [
    "Gia 1.250.000 dong, Ha Noi.",
    "Lodz, zolty",
    "كتب الولد",
    "שלום",
    "किताब",
    "한국 어",
    "👩‍👩‍👧 ok",
    "a\tb\nc",
]


def untrained(tokenizer):
    torch.manual_seed(0)
    return T5ForConditionalGeneration(create_config("tiny", codec_of(tokenizer))).eval(), tokenizer


@pytest.fixture(scope="module")
def coded(maps_file):
    return untrained(MyT5Tokenizer(maps_file))


@pytest.fixture(scope="module", params=["coded", "spelled", "utf8", "bundled"])
def any_model(request, maps_file):
    if request.param == "utf8":
        from transformers import ByT5Tokenizer

        return untrained(ByT5Tokenizer())
    if request.param == "bundled":
        return untrained(MyT5Tokenizer())
    return untrained(MyT5Tokenizer(maps_file, spelled=request.param == "spelled"))


def with_record(model, **finetuning):
    model = type(model)(type(model.config).from_dict(model.config.to_dict())).eval()
    update_record(model.config, finetuning=finetuning)
    return model


def base_letter(letter):
    name = regex.sub(r" WITH .*|DOTLESS ", "", unicodedata.name(letter, ""))
    try:
        return unicodedata.lookup(name) if name.startswith("LATIN") else letter
    except KeyError:
        return letter


def skeleton(text, kinds):
    """What is left of a text when all that these kinds may change is gone."""
    text = unicodedata.normalize("NFD", text)
    if "marks" in kinds:
        text = "".join(map(base_letter, regex.sub(r"\p{M}", "", text)))
    if "case" in kinds:
        text = unicodedata.normalize("NFD", text.upper().casefold()).replace("i\u0307", "i")
    if "spaces" in kinds:
        text = regex.sub(r"[^\S\r\n]", "", text)
    return regex.sub(r"\p{P}", "", text) if "punctuation" in kinds else text


def lower(text):
    return skeleton(text, ["case"]).lower()


def nfc(text):
    return unicodedata.normalize("NFC", text)


def all_texts(outputs):
    return [[one] if isinstance(one, str) else [candidate.text for candidate in one] for one in outputs]


@settings(max_examples=40)
@given(st.lists(texts, min_size=1, max_size=3), st.sets(st.sampled_from(KINDS), min_size=1), st.integers(0, 99))
def test_random_text_changes_only_in_the_kinds_asked_for(any_model, inputs, kinds, seed):
    torch.manual_seed(seed)
    outputs = generate(*any_model, inputs, only_change=sorted(kinds), do_sample=True, temperature=9.0)
    assert [skeleton(text, kinds) for text in outputs] == [skeleton(text, kinds) for text in inputs]


@pytest.mark.parametrize("search", SEARCHES)
def test_every_search_keeps_the_text_and_does_change_its_marks(any_model, search):
    torch.manual_seed(0)
    inputs = [*PHRASES, *ALL_SENTENCES[::4]]
    found = all_texts(generate(*any_model, inputs, only_change="marks", **SEARCHES[search]))
    for text, outputs in zip(inputs, found, strict=True):
        assert {skeleton(output, ["marks"]) for output in outputs} == {skeleton(text, ["marks"])}
    assert any(nfc(outputs[0]) != nfc(text) for text, outputs in zip(inputs, found, strict=True))


def can_write(model, tokenizer, text, output, **restriction):
    """Whether the restriction lets the output's usual tokens through."""
    processor = RestrictionLogitsProcessor(model, tokenizer, [text], **restriction)
    ids = [0, *tokenizer(output).input_ids]
    steps = (processor(torch.tensor([ids[:end]]), torch.zeros(1, 384))[0, ids[end]] for end in range(1, len(ids)))
    return all(score == 0 for score in steps)


@pytest.mark.parametrize(
    ("kinds", "text", "output", "is_allowed"),
    [
        ("marks", "Duong di kho", "Đường đi khó", True),
        ("marks", "Lodz swiecie", "Łódź świecie", True),
        ("marks", "Oko re", "Ọkọ̀ rẹ̀", True),
        ("marks", "كتب", "كَتَبَ", True),
        ("marks", "\u09af", "\u09df", True),
        ("marks", "a", "a\u0e48", False),
        ("marks", "khó", "kho", True),
        ("marks", "kisa", "kısa", True),
        ("marks", "kho", "Khó", False),
        ("marks", "1.250.000", "1000", False),
        ("marks", "international", "inter", False),
        ("marks", "inter", "international", False),
        ("case", "hello international nation", "Hello INTERnational nation", True),
        ("case", "istanbul", "İstanbul", True),
        ("case", "οδος", "ΟΔΟΣ", True),
        ("case", "e", "é", False),
        ("spaces", "walkingandtalking", "walking and talking", True),
        ("spaces", "a\nb", "a b", False),
        ("punctuation", "hello world", "«hello, world!»", True),
        ("punctuation", "hello, world", "hello world", True),
        ("punctuation", "1.250", "1250", False),
        ("punctuation", "1250", "1.250", False),
        ("punctuation", "a b", "a-b", False),
        ("case,punctuation,spaces", "wellitis", "Well, it is.", True),
    ],
)
def test_what_a_kind_allows(any_model, kinds, text, output, is_allowed):
    assert can_write(*any_model, text, output, only_change=kinds) == is_allowed


@pytest.mark.parametrize("search", ["greedy", "sampling", "pieces"])
def test_protected_spans_are_copied_exactly_even_across_a_cut(any_model, search):
    address = "https://example.org/a-long-path/that-no-piece-can-hold"
    torch.manual_seed(0)
    found = generate(
        *any_model, [f"xem {address} nhe, an@b.vn"], only_change=KINDS, protect=[r"https?://\S+", r"\S+@\S+"],
        **SEARCHES[search],
    )  # fmt: skip
    assert all(address in output and "an@b.vn" in output for output in all_texts(found)[0])


def test_the_stream_shows_the_restricted_output(coded, cli, tmp_path):
    for part in coded:
        part.save_pretrained(tmp_path)
    text = "Hello international world"
    for more in ([], ["--chunk", 12]):
        streamed = cli("generate", tmp_path, text, "--only-change", "case", "--stream", *more).out
        assert streamed == cli("generate", tmp_path, text, "--only-change", "case", *more).out
        assert lower(streamed) == text.lower() + "\n"


@pytest.mark.parametrize("search", [{}, {"num_beams": 2, "num_return_sequences": 2}, {"do_sample": True}])
def test_the_processor_restricts_model_generate(any_model, search):
    model, tokenizer = any_model
    processor = RestrictionLogitsProcessor(model, tokenizer, PHRASES[:3], only_change=["case"])
    batch = tokenizer(PHRASES[:3], return_tensors="pt", padding=True)
    ids = model.generate(**batch, logits_processor=[processor], max_new_tokens=200, **search)
    outputs = tokenizer.batch_decode(ids, skip_special_tokens=True)
    each = search.get("num_return_sequences", 1)
    assert [lower(text) for text in outputs] == [lower(text) for text in PHRASES[:3] for _ in range(each)]
    if not search:
        assert outputs == generate(model, tokenizer, PHRASES[:3], only_change=["case"], draft=False)


def test_drafts_and_scores_do_not_change_a_restricted_output(any_model):
    plain = generate(*any_model, ALL_SENTENCES, only_change="case", draft=False)
    assert generate(*any_model, ALL_SENTENCES, only_change="case") == plain
    assert [one[0].text for one in generate(*any_model, ALL_SENTENCES, only_change="case", with_scores=True)] == plain


def test_forced_tokens_need_no_pass_of_their_own(coded, monkeypatch):
    searches = []
    run = Search.run
    monkeypatch.setattr(Search, "run", lambda self, outputs: searches.append(self) or run(self, outputs))
    text = "a 0123456789012345678901234567890123456789 b"
    assert lower(generate(*coded, text, only_change="case", draft=False)) == text
    assert searches[0].passes < 8


def test_a_model_that_learned_to_restore_is_restricted_by_default(coded):
    model, tokenizer = with_record(coded[0], task="pairs", corrupt=["case"]), coded[1]
    assert lower(generate(model, tokenizer, "hello world")) == "hello world"
    assert myt5_hf.evaluate(model, ["hello world"], tokenizer=tokenizer).predictions.popitem()[1][0].lower() == (
        "hello world"
    )
    assert lower(generate(model, tokenizer, "hello", only_change="none", max_new_tokens=9, warn=False)) != "hello"
    typos = with_record(model, task="pairs", corrupt=["case", "typos"])
    assert lower(generate(typos, tokenizer, "hello", max_new_tokens=9, warn=False)) != "hello"


def test_prefixes_are_no_part_of_the_text(coded):
    model = with_record(
        coded[0], task="pairs", language_prefix=True, target_language_prefix=True, prefixes={"vie": "vie: "}
    )
    assert lower(generate(model, coded[1], "vie: xin chao", only_change="case")) == "xin chao"
    assert lower(generate(*coded, "xin chao", only_change="case", prefix="fix: ")) == "xin chao"


@settings(max_examples=15)
@given(st.lists(texts, min_size=2, max_size=5, unique_by=nfc), st.sampled_from(["greedy", "sampling", "beams"]))
def test_each_output_is_one_of_the_choices(any_model, choices, search):
    found = generate(*any_model, ["one", "two"], choices=choices, **SEARCHES[search])
    assert {text for outputs in all_texts(found) for text in outputs} <= set(choices)


def test_a_million_choices_from_a_file(coded, tmp_path):
    choices = {f"item {number * 7919:x}" for number in range(1_000_000)}
    (tmp_path / "choices.txt").write_text("\r\n".join(choices), encoding="utf-8-sig")
    assert set(generate(*coded, PHRASES, choices=tmp_path / "choices.txt", do_sample=True)) <= choices


def test_a_subword_model_takes_choices_but_no_other_restriction(real_model):
    model, tokenizer = model_and_tokenizer(real_model("google-t5/t5-small"))
    inputs = ["translate English to German: The house", "translate English to German: The cat"]
    choices = ["Die Katze", "Das Haus", "Das Haus am See", "Łódź"]
    assert generate(model, tokenizer, inputs, choices=choices) == ["Das Haus", "Die Katze"]
    ranked = generate(model, tokenizer, inputs[0], choices=choices, num_beams=4, num_return_sequences=4)
    assert sorted(candidate.text for candidate in ranked) == sorted(choices)
    with pytest.raises(MyT5Error, match="subword models take --choices"):
        generate(model, tokenizer, inputs, only_change="case")
    with pytest.raises(MyT5Error, match="cannot tell the choices"):
        generate(model, tokenizer, inputs, choices=["你", "好"])


@settings(max_examples=20)
@given(texts, st.integers(0, 99))
def test_an_answer_stands_in_the_context(any_model, context, seed):
    model = with_record(any_model[0], task="qa_in_lang")
    torch.manual_seed(seed)
    text = f"question: who? title:  context: {context}."
    answer = generate(model, any_model[1], text, from_input=True, do_sample=True, temperature=9.0)
    assert answer == "No Answer" or skeleton(answer, []) in skeleton(f"{context}.", [])


@settings(max_examples=20)
@given(texts, st.integers(0, 99))
def test_entities_stand_in_the_input_in_its_order(any_model, text, seed):
    model = with_record(any_model[0], task="ner", labels=["PER", "LOC"])
    torch.manual_seed(seed)
    output = generate(model, any_model[1], text, from_input=True, do_sample=True, temperature=9.0)
    rest = skeleton(text, [])
    for entity in output.split(" $$ ") if output else ():
        label, _, span = entity.partition(": ")
        assert label in ("PER", "LOC") and span.strip()
        rest = rest[rest.index(skeleton(span, [])) + len(skeleton(span, [])) :]


def test_the_right_entities_and_answers_are_allowed(any_model):
    ner = with_record(any_model[0], task="ner", labels=["PER", "LOC"]), any_model[1]
    text = "Amina saw Kano, and Amina left"
    assert can_write(*ner, text, "PER: Amina $$ LOC: Kano $$ PER: Amina", from_input=True)
    assert can_write(*ner, text, "", from_input=True)
    assert not can_write(*ner, text, "ORG: Kano", from_input=True)
    assert can_write(*ner, text, "ORG: Kano", from_input=True, choices=["ORG"])
    assert not can_write(*ner, text, "PER: Aminat", from_input=True)
    qa = with_record(any_model[0], task="qa_in_lang"), any_model[1]
    question = "question: Where? title:  context: In the international zone"
    assert [can_write(*qa, question, one, from_input=True) for one in ("the inter", "No Answer", "Where")] == [
        True, True, False,
    ]  # fmt: skip


def test_fine_tuning_records_the_labels_and_evaluate_keeps_to_them(checkpoint, cli, tmp_path):
    rows = [{"input": "Amina saw Kano", "target": "PER: Amina $$ LOC: Kano"}, {"input": "Rain", "target": ""}]
    data = write_json_lines(tmp_path / "train.jsonl", rows)
    myt5_hf.finetune(checkpoint, data, task="ner", recipe="tiny", max_steps=1, output=tmp_path / "ner")
    cli("evaluate", "--model", tmp_path / "ner", "--data", data, "--from-input", "--predictions", tmp_path / "out")
    (written,) = (tmp_path / "out").rglob("*.jsonl")
    for line in written.read_text().splitlines():
        assert regex.fullmatch(r"((PER|LOC): [AminaswKoR ]+( \$\$ )?)*", json.loads(line)["prediction"])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--only-change", "accents"], "takes marks, case, spaces, punctuation"),
        (["--protect", "x"], "--protect needs --only-change"),
        (["--only-change", "case", "--protect", "("], "no regular expression"),
        (["--only-change", "case", "--from-input"], "cannot be used with"),
        (["--only-change", "case", "--ban", "x"], "cannot be used with a restricted output"),
        (["--choices", "missing.txt"], "missing.txt"),
    ],
)
def test_what_cannot_be_honoured_is_refused(checkpoint, cli, arguments, message):
    cli("generate", checkpoint, "text", *arguments, fails=message)


def test_an_export_refuses_a_restriction(exported, cli):
    cli("generate", exported, "Hello", "--only-change", "case", fails="cannot guarantee")


def test_a_limit_that_cuts_a_restricted_output_is_reported(coded):
    with pytest.warns(UserWarning, match="cut"):
        assert generate(*coded, "0123456789", only_change="case", max_new_tokens=4) == "0123"


@given(st.sets(st.text("aáàbcл", min_size=1, max_size=4)), st.text("abл", max_size=4))
def test_both_cores_find_just_the_morphemes_that_begin_an_allowed_text(morphemes, text):
    morphemes = sorted({morpheme.encode()[:5] for morpheme in morphemes})
    slots = [{"a": "aáà"}.get(letter, letter) for letter in text]
    allowed = ["".join(letters).encode() for letters in product(*slots)]
    expected = {index for index, morpheme in enumerate(morphemes) if any(one.startswith(morpheme) for one in allowed)}

    def starting(place):
        return [(Node(sorted(map(str.encode, letters))), place + 1) for letters in slots[place : place + 1]]

    trie = ByteTrie(morphemes)
    for core in (_core, python_core):
        assert set(core.fitting_items(trie.labels, trie.first_child, trie.item, starting(0), starting)) == expected
