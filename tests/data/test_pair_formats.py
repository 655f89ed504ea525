"""Formats of public data sets that are read as pairs, or refused by their name. The sentences are model-written."""

import gzip
import json
import re
import tarfile
import warnings
from pathlib import Path

import pytest

from myt5_hf.data.documents import open_documents
from myt5_hf.data.examples import open_split, require_parts
from myt5_hf.data.options import DataOptions
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.text_lists import read_model_inputs, read_predictions, read_targets
from myt5_hf.data.word_lists import read_frequencies
from myt5_hf.errors import MyT5Error
from myt5_hf.files.streams import UnknownFormatError


def read(path, split="train", task="pairs", **options):
    found = require_parts(open_split(task, path, split, DataOptions(**options)), path, None)
    examples = found.read()
    read.languages = list(examples)
    read.summary = "\n".join(found.summary())
    return [tuple(example) for part in examples.values() for example in part]


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


# TMX


def unit(**segments):
    variants = (f'<tuv xml:lang="{name.replace("_", "-")}"><seg>{text}</seg></tuv>' for name, text in segments.items())
    return f"<tu><note>a note</note>{''.join(variants)}</tu>\n"


def tmx(*units, encoding="UTF-8", doctype='<!DOCTYPE tmx SYSTEM "tmx14.dtd">', source="en"):
    start = f'<?xml version="1.0" encoding="{encoding}"?>\n<!-- made for a test -->\n{doctype}\n'
    return f'{start}<tmx version="1.4"><header srclang="{source}"/><body>\n{"".join(units)}</body></tmx>\n'


OPEN = unit(de="Öffnen", en="Open")


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("a.tmx", tmx(OPEN)),
        ("a.txt", "\n" + tmx(OPEN)),
        ("a.xml", tmx(OPEN, doctype="").replace("xml:lang", "lang")),
        ("a.tmx", tmx(OPEN, encoding="UTF-16").encode("utf-16")),
        ("a.tmx", tmx(OPEN, encoding="UTF-16").encode("utf-16-be")),
        ("a.tmx", tmx(OPEN, encoding="UTF-16")),
        ("a.tmx", tmx(OPEN, encoding="windows-1252").encode("cp1252")),
        ("a.tmx.gz", gzip.compress(tmx(OPEN).encode(), mtime=0)),
        ("a.tmx", tmx(unit(DE_DE="Öffnen", EN_US="Open"), source="en-us")),
    ],
    ids=range(9),
)
def test_tmx(tmp_path, name, content):
    assert read(write(tmp_path / name, content)) == read(tmp_path) == [("Open", "Öffnen")]
    assert read(tmp_path, input_column="de", target_column="en") == [("Öffnen", "Open")]


def test_tmx_markup_and_languages(tmp_path):
    marked = '<bpt i="1">&lt;a title="<sub>Tip</sub>"></bpt>Salt<ept i="1">&lt;/a></ept> &amp; <hi>rice</hi><ph/>'
    units = [unit(en=marked, de="<![CDATA[Salz & Reis]]>"), *[OPEN] * 1500, unit(EN="Close", fr="Fermer")]
    path = write(tmp_path / "a.tmx", tmx(*units))
    assert read(path, input_column="en", target_column="de")[0] == ("Salt & rice", "Salz & Reis")
    assert "formatting codes" in read.summary
    assert read(path, input_column="en", target_column="fr") == [("Close", "Fermer")]
    assert read.languages == ["fr"]
    assert "1,501 pairs with an empty side" in read.summary


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (tmx(unit(en="&a;", de="b"), doctype='<!DOCTYPE tmx [<!ENTITY a "b">]>'), "declares the entity 'a'"),
        (tmx(OPEN, doctype='<!DOCTYPE tmx [<!ENTITY a SYSTEM "other.txt">]>'), "declares the entity 'a'"),
        (tmx(unit(en="a&nbsp;b", de="b")), "line 5: .*&nbsp;"),
        (tmx(OPEN)[:-9], "not valid XML"),
        (tmx(OPEN).encode("cp1252"), "line 5: .*--encoding"),
        (tmx(unit(en="a", de="b", fr="c")), "en, de, fr; choose with"),
        (tmx(OPEN, source="*all*"), "de, en; choose with"),
        (tmx(OPEN, "<tu><tuv><seg>a</seg></tuv></tu>"), "line 6: .*no language"),
        (tmx(), "is TMX, but has no <seg>"),
        ("", "it is empty"),
    ],
    ids=range(10),
)
def test_bad_tmx(tmp_path, content, message):
    with pytest.raises(MyT5Error, match=message):
        read(write(tmp_path / "a.tmx", content))


def test_tmx_does_not_displace_other_data(tmp_path):
    path = write(tmp_path / "news.tmx", tmx(OPEN))
    write(tmp_path / "news.src", "a\n")
    write(tmp_path / "news.tgt", "b\n")
    assert read(tmp_path) == [("a", "b")]
    assert "news.tmx" in read.summary
    with pytest.raises(UnknownFormatError, match="TMX"):
        open_documents(path, "text", None)
    with pytest.raises(UnknownFormatError, match="TMX"):
        list(read_frequencies(path))


# CoNLL-U

CONLLU = """\
# sent_id = 1
# text = Im "Haus" _ # 1 000
1-2|Im|_|_|_|_|_|_|_|_
1|In|in|ADP|_|_|3|case|_|_
2|dem|der|DET|_|Case=Dat|3|det|_|_
2.1|ist|sein|AUX|_|_|_|_|3:cop|_
3|"|"|PUNCT|_|_|0|root|_|_

# sent_id = 2
1|_|_|SYM|_|_|0|root|_|_
2|#|#|SYM|_|_|1|dep|_|_
3|1 000|_|NUM|_|_|1|dep|_|_
""".replace("|", "\t")
LEMMAS = [("In", "in"), ("dem", "der"), ('"', '"'), ("_", "_"), ("#", "#"), ("1 000", "_")]


@pytest.mark.parametrize("name", ["de_gsd-ud-train.conllu", "train.txt", "train.tsv"])
def test_conllu(tmp_path, name):
    path = write(tmp_path / name, CONLLU)
    assert read(path, input_column="form", target_column="LEMMA") == LEMMAS
    assert "1 words have no lemma" in read.summary
    assert read(tmp_path, input_column=2, target_column=3) == LEMMAS
    assert read(path, input_column=["form", "feats"], target_column="lemma")[:2] == [
        ("In _", "in"),
        ("dem Case=Dat", "der"),
    ]
    with pytest.raises(MyT5Error, match=r"CoNLL-U.*form, lemma.*--input-column"):
        read(path)


def test_conllu_with_other_columns_or_a_bad_line(tmp_path):
    columns = {"input_column": "form", "target_column": "lemma"}
    plus = write(tmp_path / "a.conllup", "# global.columns = ID LEMMA FORM\n1\tdog\tDogs\n")
    assert read(plus, **columns) == [("Dogs", "dog")]
    with pytest.raises(MyT5Error, match="line 13: expected 10 columns"):
        read(write(tmp_path / "b.conllu", CONLLU + "4\tx\n"), **columns)


def test_earlier_runs_keep_the_ranges_of_conllu(tmp_path):
    path = write(tmp_path / "a.conllu", "\n".join(CONLLU.splitlines()[2:5]))
    assert read(path, input_column=2, target_column=3, earlier_rules=True) == [("Im", "_"), *LEMMAS[:2]]


# A pair on each line

CMUDICT = """\
;;; # A dictionary
;;;
#HASH-MARK  HH AE1 SH M AA2 R K
;SEMI-COLON  S EH1 M IY0 K OW1 L AH0 N
READ  R EH1 D
READ(1)  R IY1 D
kano K AA1 N OW0 # place, nigeria
"""
PRONOUNCED = [
    ("#HASH-MARK", "HH AE1 SH M AA2 R K"),
    (";SEMI-COLON", "S EH1 M IY0 K OW1 L AH0 N"),
    ("READ", "R EH1 D"),
    ("READ", "R IY1 D"),
    ("kano", "K AA1 N OW0"),
]
BARS = 'Rain, "at" noon. ||| Regen | mittags.\n\nYes. ||| \nNo. ||| Nein.\n'
MUSE = "die the\nhaus house\nhaus home\n"
WORDS = [("die", "the"), ("haus", "house"), ("haus", "home")]


def test_bars(tmp_path):
    path = write(tmp_path / "train.en-de", BARS)
    assert read(path) == read(tmp_path) == [('Rain, "at" noon.', "Regen | mittags."), ("No.", "Nein.")]
    assert "1 pairs with an empty side" in read.summary
    write(tmp_path / "train.align", "0-0\n")
    assert read(path, input_column=2, target_column=1)[1] == ("Nein.", "No.")
    assert read(write(tmp_path / "b.txt", "source ||| target\na ||| b\n")) == [("a", "b")]


@pytest.mark.parametrize(
    ("name", "line"),
    [("a.txt", "Rain fell.\t||| Es regnete."), ("a.csv", "Yes, it rains. ||| Es regnet.")],
)
def test_bars_in_a_table_give_a_warning(tmp_path, name, line):
    path = write(tmp_path / name, f"{line}\n" * 3)
    with pytest.warns(UserWarning, match=r"\|\|\| stays in the texts"):
        assert "|||" in read(path)[0][1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert "|||" in read(path, input_column=1, target_column=2)[0][1]


@pytest.mark.parametrize(("good", "bad"), [("a b ||| c", "a b"), ("a ||| b", "a ||| b ||| c"), ("ja yes", "ja o yes")])
def test_a_line_that_is_no_pair(tmp_path, good, bad):
    path = write(tmp_path / "en-de.txt", f"{good}\n" * 30 + bad)
    with pytest.raises(MyT5Error, match="line 31: expected"):
        read(path)


@pytest.mark.parametrize("name", ["cmudict.dict", "cmudict-0.7b"])
def test_cmudict(tmp_path, name):
    path = write(tmp_path / name, CMUDICT)
    base = name.removesuffix(".dict")
    write(tmp_path / f"{base}.phones", "B\tstop\nT\tstop\n")
    write(tmp_path / f"{base}.symbols", "B\nT\n")
    assert read(path) == read(tmp_path) == PRONOUNCED


def test_muse(tmp_path):
    for name in ("de-en.0-5000.txt", "de-en.5000-6500.txt", "de-en.txt"):
        write(tmp_path / "one" / name, MUSE)
    assert read(tmp_path / "one/de-en.0-5000.txt") == read(tmp_path / "one/de-en.txt") == WORDS
    read(tmp_path / "one/de-en.0-5000.txt")
    assert read.languages == ["de-en"]
    with pytest.raises(MyT5Error, match="give one"):
        read(tmp_path / "one")
    write(tmp_path / "two/de-en.txt", MUSE)
    write(tmp_path / "two/de-fr.txt", "haus maison\nboot bateau\nnetz filet\n")
    assert read(tmp_path / "two")[:4] == [*WORDS, ("haus", "maison")]
    assert read.languages == ["de-en", "de-fr"]


@pytest.mark.parametrize(
    ("content", "first"),
    [(MUSE, WORDS[0]), ("bateau b a t o\nmaison m ɛ z ɔ̃\nfilet f i l ɛ\n", ("bateau", "b a t o"))],
)
def test_a_doubtful_dictionary_gives_a_warning(tmp_path, content, first):
    with pytest.warns(UserWarning, match="is read as a word and its value"):
        assert read(write(tmp_path / "words.txt", content))[0] == first


@pytest.mark.parametrize(
    "prose",
    [
        "The ferry leaves at noon\nRain fell\nShe mended the net\n",
        "Rain fell.\nShe left.\nThank you!\n",
        "B OW1 T\nN EH1 T\n",
        "I AM A MAN\nWE GO TO IT\n",
        "我 们 在 这 里\n下 雨 了\n",
        "tôi đi về nhà\nanh ấy ăn cơm\n",
        "We write a ||| b for a pair\nand nothing else here\nor in this line\n",
    ],
)
def test_prose_is_no_dictionary(tmp_path, prose):
    with pytest.raises(MyT5Error, match="plain text with one column"):
        read(write(tmp_path / "en-de.txt", prose))


@pytest.mark.parametrize(("content", "sides"), [("a ||| b\n", ("a", "b")), ("boat B OW1 T\n", ("boat", "B OW1 T"))])
def test_a_list_of_texts_that_looks_like_pairs(tmp_path, content, sides):
    path = write(tmp_path / "a.txt", content)
    with pytest.warns(UserWarning, match="pass --input-column 1"):
        assert list(read_model_inputs("pairs", path, DataOptions())) == [content.strip()]
    with pytest.warns(UserWarning, match="pass --target-column 2"):
        assert read_targets("pairs", path) == [content.strip()]
    assert list(read_model_inputs("pairs", path, DataOptions(input_column=1))) == [sides[0]]
    assert read_targets("pairs", path, options=DataOptions(target_column=2)) == [sides[1]]


def test_a_side_named_like_a_dictionary(tmp_path):
    write(tmp_path / "train.word", "walked\nnets\n")
    path = write(tmp_path / "train.lex", "walk +Past\nnet +Plural\n")
    for data in (path, tmp_path):
        assert read(data, input_column="word", target_column="lex")[0] == ("walked", "walk +Past")


@pytest.mark.filterwarnings("ignore:each whole line")
@pytest.mark.parametrize("content", [MUSE, "a ||| b\nc ||| d\n", "boat B OW1 T\nnet N EH1 T\n"])
def test_lines_stay_whole_where_text_is_expected(tmp_path, content):
    lines = content.splitlines()
    path = write(tmp_path / "train.src", content)
    write(tmp_path / "train.tgt", content)
    assert read(path) == read(tmp_path) == list(zip(lines, lines, strict=True))
    assert read_targets("pairs", path) == lines
    assert list(read_predictions(path, DataOptions())) == lines
    assert list(read_model_inputs("pairs", path, DataOptions())) == lines
    write(tmp_path / "train.tgt", content * 2)
    with pytest.raises(MyT5Error, match="differ in length"):
        read(path)


# FLORES+

FLORES = {
    "eng_Latn": {0: "Rain fell.", 1: "She left.", 2: "Yes."},
    "deu_Latn": {2: "Ja.", 0: "Es regnete.", 1: "Sie ging."},
    "cat_Latn_vale1252": {0: "Va ploure.", 2: "Sí."},
}
GERMAN = [("Rain fell.", "Es regnete."), ("She left.", "Sie ging."), ("Yes.", "Ja.")]


@pytest.fixture
def flores(tmp_path):
    for name, texts in FLORES.items():
        rows = [{"id": key, "iso_639_3": name[:3], "text": text, "topic": "day"} for key, text in texts.items()]
        write(tmp_path / f"plus/devtest/{name}.jsonl", "\n".join(map(json.dumps, rows)))
    return tmp_path / "plus"


def test_flores_plus_as_pairs(flores):
    for path in (flores, flores / "devtest", flores / "devtest/deu_Latn.jsonl"):
        assert read(path, "devtest", input_column="en", target_column="deu_Latn") == GERMAN
        assert read.languages == ["deu_Latn"]
    assert read(flores, "test", input_column="en", target_language="de") == GERMAN
    assert read(flores, "test", input_column="en", languages=["deu_Latn"]) == GERMAN
    assert read(flores, "test", input_column="en") == [("Rain fell.", "Va ploure."), ("Yes.", "Sí."), *GERMAN]
    assert read.languages == ["cat_Latn_vale1252", "deu_Latn"]
    assert read(flores / "devtest/eng_Latn.jsonl", input_column="text", target_column="topic")[0][1] == "day"
    with pytest.raises(MyT5Error, match="deu_Latn, eng_Latn; choose with"):
        read(flores, "test")


def test_other_data_is_not_taken_for_flores_plus(tmp_path):
    record = json.dumps({"id": 1, "iso_639_3": "fra", "text": "Kano", "target": "LOC: Kano"})
    write(tmp_path / "de.jsonl", record)
    write(tmp_path / "fr.jsonl", record)
    assert read(tmp_path, task="ner") == [("Kano", "LOC: Kano")] * 2
    write(tmp_path / "de.jsonl", record[:9])
    assert read(tmp_path, task="ner", languages=["fr"]) == [("Kano", "LOC: Kano")]


def test_flores_plus_as_parallel_text(flores):
    assert read_parallel(flores) == {
        "cat_Latn_vale1252": ["Va ploure.", "", "Sí."],
        "deu_Latn": [german for _, german in GERMAN],
        "eng_Latn": [english for english, _ in GERMAN],
    }
    with tarfile.open(flores.with_suffix(".tar"), "w") as archive:
        archive.add(flores, "plus")
    with pytest.raises(MyT5Error, match="unpack"):
        read_parallel(flores.with_suffix(".tar"))
    german = flores / "devtest/deu_Latn.jsonl"
    write(german, (german.read_text() + "\n") * 2)
    with pytest.raises(MyT5Error, match="line 4: the id 2 appears twice"):
        read_parallel(flores)


# Formats that are refused

REFUSED = {
    "M2": "S She go home .\nA 1 2|||R:VERB:SVA|||goes|||REQUIRED|||-NONE-|||0\n\nS It rains .\n",
    "gettext PO": '# A note\nmsgid ""\nmsgstr ""\n"Language: de\\n"\n\n#: a.c:1\nmsgid "Open"\nmsgstr "Öffnen"\n',
    "XLIFF": '<?xml version="1.0"?>\n<!-- a\nnote -->\n<xliff version="1.2"><file/></xliff>\n',
    "interlinear glossed text": "\\t kutar zamna\n\\g dog-PL run-PST\n\\l The dogs ran.\n",
}


@pytest.mark.parametrize("suffix", ["", ".txt", ".tsv", ".json", ".conll", ".xml"])
@pytest.mark.parametrize("kind", REFUSED)
def test_refused_by_their_name(tmp_path, kind, suffix):
    path = write(tmp_path / f"dev{suffix}", REFUSED[kind])
    for data, task in ((path, "pairs"), (path, "ner"), (tmp_path, "pairs")):
        with pytest.raises(MyT5Error, match=f"is {kind}.*cannot be read here; "):
            read(data, task=task)
    with pytest.raises(MyT5Error, match=f"is {kind}"):
        read_targets("pairs", path)
    with pytest.raises(MyT5Error, match=f"is {kind}"):
        list(read_model_inputs("pairs", path, DataOptions()))
    with pytest.raises(MyT5Error, match=f"is {kind}"):
        list(read_predictions(path, DataOptions()))


def test_m2_beside_its_sources(tmp_path):
    write(tmp_path / "train.m2", REFUSED["M2"])
    path = write(tmp_path / "train.src", "She go home .\nIt rains .\n")
    for data in (path, tmp_path):
        with pytest.raises(MyT5Error, match="is M2"):
            read(data)


def documented_script(file_name):
    page = (Path(__file__).parents[2] / "docs/data.md").read_text(encoding="utf-8")
    (script,) = [block for block in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if file_name in block]
    return script


def test_the_documented_conversion_of_m2(tmp_path, monkeypatch):
    edits = [("0 1", "-NONE-", 0), ("2 3", "goes", 0), ("4 4", "now .", 0), ("-1 -1", "-NONE-", 1)]
    lines = [f"A {span}|||X|||{text}|||REQUIRED|||-NONE-|||{who}\n" for span, text, who in edits]
    write(tmp_path / "dev.m2", f"S So she go home\n{''.join(lines)}\nS Yes .\n\n")
    monkeypatch.chdir(tmp_path)
    exec(documented_script("dev.m2"), {})
    assert read(tmp_path, "dev") == [("So she go home", "she goes home now ."), ("Yes .", "Yes .")]


@pytest.mark.parametrize(("version", "element"), [("1.2", "trans-unit"), ("2.0", "segment")])
def test_the_documented_conversion_of_xliff(tmp_path, monkeypatch, version, element):
    pairs = ["<source>Open</source><target>Öffnen</target>", "<source>Close</source><target/>", "<source>Save</source>"]
    units = "".join(f"<{element}>{pair}</{element}>" for pair in pairs)
    write(tmp_path / "in.xlf", f'<xliff xmlns="urn:oasis:names:tc:xliff:document:{version}">{units}</xliff>')
    monkeypatch.chdir(tmp_path)
    exec(documented_script("in.xlf"), {})
    assert read(tmp_path / "train.jsonl") == [("Open", "Öffnen")]
