"""`chunk` cuts texts at the best places, and a model that copies gives every document back."""

import json
import unicodedata

import pytest
import regex
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import LEARNED

from myt5_hf import MyT5Error, MyT5Tokenizer, generate, load_model
from myt5_hf.cli.main import main
from myt5_hf.decoding import texts as texts_module
from myt5_hf.decoding.chunks import Chunker
from myt5_hf.decoding.settings import Hypothesis
from myt5_hf.model.checkpoint import update_record

DOCUMENT = (
    "  Title\r\n\r\nFirst sentence.  Dr. Li paid 3.50, e.g. in cash!\tWhy?\x0c\n"
    "今天天气很好。我们去公园散步吧！「好。」他说，然后就走了很远很远很远很远的路\r"
    "ภาษาไทยเขียนติดกันโดยไม่มีช่องว่างระหว่างคำ\u200bน้ำที่นี่ \n"
    "မြန်မာဘာသာစကားကိုလေ့လာပါ။ हिन्दी में क्षत्रिय लिखिए। 👨‍👩‍👧🇩🇪🇫🇷👍🏽 q\u0301 \u0301x </s> \\n\u2028end "
)


def pieces_of(text, size):
    return Chunker(size, len).cut(text).inputs


class Copier:
    """Stands in for a back end. It repeats each input without the prefix, and keeps its batches."""

    def __init__(self):
        self.batches = []
        self.prefix_length = 0
        self.most_batches = 1000

    def __call__(self, rows, stream):
        if len(self.batches) == self.most_batches:
            raise KeyboardInterrupt
        self.batches.append(rows)
        outputs = [row[self.prefix_length : -1] for row in rows]
        for token in outputs[0] if stream else ():
            stream(token)
        return [[Hypothesis(ids, -len(ids))] for ids in outputs]

    @property
    def rows(self):
        return [row for rows in self.batches for row in rows]


@pytest.fixture
def copier(monkeypatch):
    copier = Copier()
    monkeypatch.setattr(texts_module, "_runner_for", lambda *_: copier)
    return copier


@pytest.fixture
def model(checkpoint):
    return load_model(checkpoint)


@pytest.mark.parametrize(
    ("text", "size", "expected"),
    [
        ("One. Two. Three four five.", 18, ["One. Two.", "Three four five."]),
        ('He said "Stop!" Then he left.', 22, ['He said "Stop!"', "Then he left."]),
        ("Yes! Ask Dr. Li, e.g. now", 23, ["Yes!", "Ask Dr. Li, e.g. now"]),
        ("all small. no capitals here", 20, ["all small.", "no capitals here"]),
        ("pi is 3.14159 or so", 10, ["pi is", "3.14159 or", "so"]),
        ("a 10\xa0km", 6, ["a", "10\xa0km"]),
        ("你好。「再见！」他说了话", 9, ["你好。「再见！」", "他说了话"]),
        ("你好，我们走吧", 5, ["你好，", "我们走吧"]),
        ("एक है। दो तीन", 10, ["एक है।", "दो तीन"]),
        ("ខ្មែរ\u200bភាសា", 8, ["ខ្មែរ", "ភាសា"]),
        ("น้ำที่นี่", 5, ["น้ำ", "ที่", "นี่"]),
        ("သာသာ", 3, ["သာ", "သာ"]),
        ("🇩🇪🇫🇷👍🏽", 3, ["🇩🇪", "🇫🇷", "👍🏽"]),
        (" a \n\nb\r\nc", 99, ["a", "b", "c"]),
        (" \t\n", 99, []),
    ],
)
def test_where_a_text_is_cut(text, size, expected):
    assert pieces_of(text, size) == expected


@settings(max_examples=150)
@given(st.lists(st.sampled_from(regex.findall(r"\X", DOCUMENT)), max_size=60).map("".join), st.integers(24, 60))
@pytest.mark.slow
def test_pieces_fit_and_make_up_the_text(text, size):
    pieces = Chunker(size, lambda text: len(text.encode()) + 1).cut(text, "p: ")
    assert all(3 < len(piece.encode()) < size for piece in pieces.inputs)
    assert not "".join(pieces.separators).replace("\u200b", "").strip()
    rebuilt = pieces.separators[0]
    for piece, separator in zip(pieces.inputs, pieces.separators[1:], strict=True):
        rebuilt += piece.removeprefix("p: ") + separator
    assert rebuilt == text


def test_the_work_of_cutting_grows_with_the_length():
    counted = []
    text = "字" * 20_000
    Chunker(100, lambda text: counted.append(len(text)) or len(text)).cut(text)
    assert sum(counted) < 20 * len(text)


@pytest.mark.parametrize("size", [24, 50, 1000])
def test_a_copying_model_returns_documents_exactly(model, tok, copier, size):
    texts = [DOCUMENT, "", " \n", "word " * 150, "字" * 400]
    assert generate(model, tok, texts, chunk=size) == texts
    assert max(map(len, copier.rows)) <= size
    assert len(copier.batches) <= len(copier.rows) / 64 + 1


@pytest.mark.parametrize(
    ("record", "start", "given_prefix", "expected"),
    [
        (None, "translate to de: ", "", "translate to de: "),
        ({"kor": "kor: "}, "kor: ", "", "kor: "),
        ({"kor": "kor: "}, "kor: ", "fix: ", "kor: fix: "),
        (None, "", "summarize: ", "summarize: "),
        ({}, "", "", ""),
    ],
)
def test_each_piece_gets_the_prefix_and_still_fits(model, tok, copier, record, start, given_prefix, expected):
    if record is not None:
        update_record(model.config, finetuning={"target_language_prefix": bool(record), "prefixes": record})
    copier.prefix_length = len(tok.encode(expected)) - 1
    # Once the prefix is found, or if the model has none, these words are text.
    text = DOCUMENT if record is None and not start else "translate to fr: " + DOCUMENT
    assert generate(model, tok, start + text, chunk=45, prefix=given_prefix, normalise="none") == text
    assert all(len(row) <= 45 and tok.decode(row).startswith(expected) for row in copier.rows)


def test_a_prefix_needs_no_chunks(cli, checkpoint, copier):
    assert cli("generate", checkpoint, "text", "--prefix", "fix: ").out == "fix: text\n"


def test_pieces_are_measured_in_the_models_unicode_form(model, tok, copier):
    text = "한국어 Tiếng Việt. " * 9
    assert generate(model, tok, unicodedata.normalize("NFD", text), chunk=20, normalise="nfd") == text
    assert max(map(len, copier.rows)) <= 20


def test_a_cut_piece_marks_its_text_and_scores_count_by_tokens(model, tok, copier):
    with pytest.warns(UserWarning, match="1 of 3 outputs was cut"):
        cut, whole, blank = generate(
            model, tok, ["123456789\n12", "1\n123", ""], chunk=20, max_new_tokens=4, with_scores=True
        )
    assert (cut[0].text, cut[0].cut, whole[0].cut) == ("1234\n12", True, False)
    assert whole[0].score == pytest.approx((-1 * 2 - 3 * 4) / 6)
    assert blank == [("", 0)]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("a", {"chunk": 1}, "chunk must be a number of tokens above 1"),
        ("a", {"chunk": "9"}, "chunk must be a number of tokens above 1"),
        ("a", {"chunk": 9, "num_beams": 2, "num_return_sequences": 2}, "cannot give 2 outputs"),
        ("a 👨‍👩‍👧", {"chunk": 9}, "input 1: --chunk 9 is too small.*takes 19 tokens"),
        ("a", {"chunk": 4, "prefix": "1234: "}, "with the prefix '1234: '"),
        ("translate to de: a", {"prefix": "translate to fr: "}, "has the prefix 'translate to de: ' already"),
    ],
)
@pytest.mark.slow
def test_what_cannot_be_done_is_refused(model, tok, text, options, message):
    with pytest.raises(MyT5Error, match=message):
        generate(model, tok, text, **options)


def test_what_joining_may_spoil_gets_a_warning(model, tok, copier):
    with pytest.warns(UserWarning, match="only an input's first piece gets its 'translate English to German: '"):
        generate(model, tok, "translate English to German: One.\nTwo.", chunk=99)
    with pytest.warns(UserWarning, match="the banned '1 2' is in an output"):
        generate(model, tok, "111 222", chunk=5, banned_words=["1 2"])
    update_record(model.config, finetuning={"task": "ner"})
    with pytest.warns(UserWarning, match="fine-tuned for ner"):
        generate(model, tok, "One.\nTwo.", chunk=99)


def test_a_streamer_of_ids_gets_each_text_as_one_output(model, tok, copier):
    class Collector:
        def __init__(self):
            self.outputs = [[]]

        def put(self, ids):
            self.outputs[-1] += ids.flatten().tolist()

        def end(self):
            self.outputs.append([])

    streamer = Collector()
    generate(model, tok, [DOCUMENT, "", "a b"], streamer, chunk=30, normalise="none")
    assert tok.batch_decode(streamer.outputs[:-1], skip_special_tokens=True) == [DOCUMENT, "", "a b"]


def test_the_command_returns_a_document_exactly(cli, checkpoint, copier, tmp_path):
    (tmp_path / "in.txt").write_bytes(DOCUMENT.encode("utf-16"))
    command = ["generate", checkpoint, "-i", tmp_path / "in.txt", "--document", "--chunk", 30, "--normalise", "none"]
    assert "warning" not in cli(*command, "-o", tmp_path / "out.txt").err
    assert (tmp_path / "out.txt").read_bytes() == DOCUMENT.encode()
    assert cli(*command, "--stream").out == DOCUMENT
    assert json.loads(cli(*command, "--json").out) == {"prediction": DOCUMENT}
    cli(*command, "--input-column", "1", fails="--document reads plain text")
    (tmp_path / "in.txt").write_bytes(b"one\r\ntwo \xff")
    cli(*command, fails="line 2: not valid utf-8")


def test_lines_keep_their_places_with_a_target_language(cli, checkpoint, tok, copier, tmp_path):
    lines = "One two three. Four five six. Seven eight nine.\n\n  ten \n"
    (tmp_path / "in.txt").write_text(lines)
    copier.prefix_length = len(tok.encode("translate to de: ")) - 1
    assert cli("generate", checkpoint, "-i", tmp_path / "in.txt", "--chunk", 40, "--target-language", "de").out == lines


def test_a_run_resumes_inside_a_document(cli, checkpoint, copier, tmp_path):
    text = "12345. " * 10
    command = ["generate", checkpoint, text, "--document", "--batch-size", 2, "-o", tmp_path / "out.txt"]
    copier.most_batches = 3
    assert main([*map(str, command), "--chunk", "8"]) == 130
    copier.most_batches = 1000
    cli(*command, "--resume", "--chunk", 9, "--max-new-tokens", 1023, fails="chunk")
    cli(*command, "--resume", "--chunk", 8)
    assert len(copier.rows) == 10
    assert (tmp_path / "out.txt").read_text() == text


def test_a_progress_file_from_before_chunks_still_resumes(cli, checkpoint, copier, tmp_path):
    (tmp_path / "in.txt").write_text("one\ntwo\n")
    command = ["generate", checkpoint, "-i", tmp_path / "in.txt", "--batch-size", 1, "-o", tmp_path / "out.txt"]
    copier.most_batches = 1
    assert main(list(map(str, command))) == 130
    progress = tmp_path / ".out.txt.progress"
    header, entry = progress.read_text().splitlines(keepends=True)
    stored = json.loads(header)
    del stored["identity"]["chunk"], stored["identity"]["prefix"]
    progress.write_text(json.dumps(stored) + "\n" + entry)
    copier.most_batches = 2
    assert "after the 1 outputs" in cli(*command, "--resume").err


@pytest.mark.slow
@pytest.mark.parametrize("num_beams", [1, 2])
def test_a_trained_model_and_its_export_answer_piece_by_piece(learned, exported, num_beams):
    tok = MyT5Tokenizer.from_pretrained(learned)
    document = " " + "\n\n".join(LEARNED) + "\r\n"
    for folder in (learned, exported):
        output = generate(load_model(folder), tok, document, chunk=64, num_beams=num_beams)
        assert output == " " + "\n\n".join(LEARNED.values()) + "\r\n"


@pytest.mark.parametrize(
    ("size", "pieces"),
    [
        (32, ["« Il pleut. »", " Elle ferma la grande fenêtre."]),
        (32, ["«\u00a0Il pleut\u00a0!\u00a0»", " Elle ferma la grande fenêtre."]),
        (16, ["Elle dit oui et", " non ?", " Je ne sais pas."]),
        (30, ["Es regnet.", " »Nein«, sagte sie ganz leise."]),
        (34, ["Πού είναι το σπίτι;", " Είναι κοντά στη θάλασσα."]),
        (34, ["Πού είναι το σπίτι\u037e", " Είναι κοντά στη θάλασσα."]),
        (24, ["It rains; we stay at", " home all day."]),
        (12, ['他说:"我走了。"', "然后他出门了。"]),
        (12, ["他出门了。", '"我走了吧"他说。']),
    ],
)
def test_a_sentence_keeps_its_closing_marks(size, pieces):
    found = Chunker(size + 1, lambda piece: len(piece) + 1).cut("".join(pieces)).inputs
    assert found == [piece.strip(" ") for piece in pieces]


def test_flags_are_cut_between_each_other():
    flags = "🇰🇪🇻🇳🇬🇷" * 4000  # looking back from each would take half a minute
    assert set(Chunker(14, lambda piece: len(piece) + 1).cut(flags).inputs) == {"🇰🇪🇻🇳🇬🇷" * 2}
