"""Task data as people have it, through `myt5 examples`."""

import csv
import datetime
import io
import json
import sys

import datasets
import openpyxl
import pytest
from samples import python, write_json_lines
from stand_in_hub import Repo

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

PAIRS = [("Good morning, all", "Ẹ káàárọ̀, gbogbo yín"), ('He said "no"', "Ó ní rárá"), ("We are here", "A wà níbí")]
RECORDS = [{"input": text, "target": target} for text, target in PAIRS]
TOKENS, TAGS = ["Amina", "Bello", "in", "Kano", "Jos"], ["B-PER", "I-PER", "O", "B-LOC", "B-LOC"]
TAGGED = [("Amina Bello in Kano Jos", "PER: Amina Bello $$ LOC: Kano $$ LOC: Jos"), ("1 2 3", "")]
LABELS = ["O", "B-PER", "I-PER", "B-LOC"]


@pytest.fixture
def examples(cli):
    def run(path, task, *more, **expected):
        output = cli("examples", path, "--task", task, *more, **expected)
        rows = [json.loads(line) for line in output.out.splitlines()]
        run.languages, run.err = list(dict.fromkeys(row["language"] for row in rows)), output.err
        return [(row["input"], row["target"]) for row in rows]

    return run


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def table(rows, delimiter=","):
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter).writerows(rows)
    return text.getvalue()


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def feather(path):
    from pyarrow import feather

    feather.write_feather(datasets.Dataset.from_list(RECORDS).data.table, path)


def saved_with_a_cache(path):
    datasets.Dataset.from_list(RECORDS).save_to_disk(path, num_shards=2)
    datasets.load_from_disk(path).map(lambda row: {"target": "changed"})


WRITERS = {
    "parquet": lambda path: datasets.Dataset.from_list(RECORDS).to_parquet(path),
    "arrow": feather,
    "save_to_disk": saved_with_a_cache,
    "save_to_disk with splits": lambda path: datasets.DatasetDict(
        train=datasets.Dataset.from_list(RECORDS)
    ).save_to_disk(path),
    "zstd": lambda path: write(path, b"".join(zstd.compress(json.dumps(r).encode() + b"\n") for r in RECORDS)),
    "array": lambda path: write(path, json.dumps(RECORDS)),
    "indented array": lambda path: write(path, json.dumps(RECORDS, indent=1).encode("utf-16")),
    "wrapped array": lambda path: write(path, json.dumps({"version": 1, "data": RECORDS})),
    "xlsx": lambda path: workbook(path, data=[["My pairs"], [], ["Target", "input"], *(pair[::-1] for pair in PAIRS)]),
    "tabs": lambda path: write(path, table(PAIRS, "\t")),
    "semicolons": lambda path: write(path, table([("source", "target"), *PAIRS], ";")),
}


@pytest.mark.parametrize("form", WRITERS)
def test_formats_are_told_by_content(examples, tmp_path, form):
    WRITERS[form](tmp_path / "mine")
    assert examples(tmp_path / "mine", "pairs") == PAIRS
    assert "3 examples" in examples.err and examples.languages == ["default"]


def lines(template, tags=TAGS, start=0):
    sentences = [zip(TOKENS, tags, strict=True), [("1", "O"), ("2", "O"), ("3", "O")]]
    rows = (
        [template.format(n=n, w=w, t=t, s=s) for n, (w, t) in enumerate(words, start)]
        for s, words in enumerate(sentences)
    )
    return "\n\n".join(map("\n".join, rows)) + "\n"


TAGGED_FILES = {
    "a.txt": lines("{w} {t}"),
    "two.tsv": lines("{w}\t{t}"),
    "index.conllu": lines("{n}\t{w}\t{t}"),
    "index.txt": lines("{n} {w} {t}", start=1),
    "eng.testa": "-DOCSTART- -X- -X- O\n\n" + lines("{w} NNP I-NP {t}", ["I-PER", "I-PER", "O", "I-LOC", "B-LOC"]),
    "iobes": lines("{w}  {t}", ["B-PER", "E-PER", "O", "S-LOC", "S-LOC"]),
    "bilou.bio": lines("{w}\t{t}", ["B-PER", "L-PER", "O", "U-LOC", "U-LOC"]),
    "universal.iob2": "# text = vitamin O\n" + lines("{n}\t{w}\t{t}\t-\t-", start=1),
    "multiconer.conll": "# id 17\tdomain=en\n" + lines("{w} _ _ {t}"),
    "commented.txt": "# sent_id = 1\n# text = type O\n" + lines("{w} {t}"),
    "misc.conllu": "1-2\tAB" + "\t_" * 8 + "\n" + lines("{n}\t{w}" + "\t_" * 7 + "\tSpaceAfter=No|name={t}", start=1),
    "wikiann": lines("sw:{w}\t{t}"),
    "empty.txt": lines("{w} {t}").replace("in O\n", "in O\n O\n"),
    "unbroken.tsv": lines("{n}\t{w}\t{t}").replace("\n\n", "\n"),
    "sheet.csv": "Sentence,Word,POS,Tag\n" + lines("{s},{w},X,{t}").replace("\n\n", "\n"),
    "names.jsonl": json.dumps({"tokens": TOKENS, "ner_tags": TAGS})
    + '\n{"tokens": ["1", "2", "3"], "ner_tags": ["O", "O", "O"]}',
    "lists.csv": table([("tokens", "ner_tags"), (TOKENS, TAGS), (["1", "2", "3"], ["O"] * 3)]),
}


@pytest.mark.parametrize("name", TAGGED_FILES)
def test_tagged_text(examples, tmp_path, name):
    assert examples(write(tmp_path / name, TAGGED_FILES[name]), "ner") == TAGGED
    assert ("passed over: 1 empty tokens" in examples.err) == (name == "empty.txt")


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1 O\n2 O\n3 B-DATE\n", [("1 2 3", "DATE: 3")]),
        ("# O\n#tag B-MISC\n= O\n", [("# #tag =", "MISC: #tag")]),
        ("New York\tB-LOC\nis\tO\n", [("New York is", "LOC: New York")]),
        ("a O\n" * 20 + "10 000 B-NUM\n", [("a " * 20 + "10 000", "NUM: 10 000")]),
        ("0\tin\tO\n1\t\tB-LOC\n2\tKano\tI-LOC\n", [("in Kano", "LOC: Kano")]),
        ("in O\nNew LOC\nYork LOC\n. O\n", [("in New York .", "LOC: New York")]),
    ],
)
def test_odd_tokens(examples, tmp_path, content, expected):
    assert examples(write(tmp_path / "train.txt", content), "ner") == expected


def tagged_dataset():
    features = datasets.Features(
        tokens=[datasets.Value("string")], ner_tags=datasets.List(datasets.ClassLabel(names=LABELS))
    )
    return datasets.Dataset.from_dict(
        {"tokens": [TOKENS, ["1", "2", "3"]], "ner_tags": [[1, 2, 0, 3, 3], [0] * 3]}, features
    )


def test_tags_as_class_labels(examples, tmp_path):
    for index in range(2):
        (tmp_path / "amh").mkdir(exist_ok=True)
        tagged_dataset().select([index]).to_parquet(tmp_path / f"amh/train-0000{index}-of-00002.parquet")
    assert (examples(tmp_path, "ner"), examples.languages) == (TAGGED, ["amh"])
    tagged_dataset().to_json(tmp_path / "numbers.jsonl")
    examples(tmp_path / "numbers.jsonl", "ner", fails="line 1: the tag 1 has no name in the file; list the names")
    assert examples(tmp_path / "numbers.jsonl", "ner", "--tags", ",".join(LABELS)) == TAGGED


@pytest.mark.slow
def test_a_data_set_on_the_hub(examples, hub):
    parquet = io.BytesIO()
    tagged_dataset().to_parquet(parquet)
    files = {
        f"{name}/{split}-00000-of-00001.parquet": parquet.getvalue()
        for name in ("hau", "yor")
        for split in ("train", "dev")
    }
    configs = [
        {
            "config_name": name,
            "data_files": [{"split": split, "path": f"{name}/{split}-*"} for split in ("train", "dev")],
        }
        for name in ("hau", "yor")
    ]
    hub.repos["someone/ner"] = repo = Repo()
    repo.commit(files | {"README.md": f"---\nconfigs: {json.dumps(configs)}\n---\n".encode()})
    examples("someone/ner", "ner", fails="has the configurations hau, yor; choose with --config")
    assert (examples("someone/ner", "ner", "--config", "yor", "--split", "validation"), examples.languages) == (
        TAGGED,
        ["yor"],
    )
    assert (examples("someone/ner", "ner", "--languages", "ha,yo"), examples.languages) == (TAGGED * 2, ["hau", "yor"])
    examples("someone/ner", "ner", "--config", "yor", "--split", "test", fails="it has the splits train, validation")
    examples("someone/absent", "ner", fails="cannot read the dataset someone/absent")


def translation_layouts(folder):
    write_json_lines(folder / "json/train.json", [{"translation": {"yor": yor, "en": en}} for en, yor in PAIRS])
    write(folder / "tsv/train.tsv", table([("en", "yor"), *PAIRS], "\t"))
    write(
        folder / "csv/train.csv",
        table([("", "Yoruba", "French", "English"), *((0, yor, "x", en) for en, yor in PAIRS)]),
    )
    for side, name in enumerate(("en", "yor")):
        write(folder / f"text/train.{name}", "".join(pair[side] + "\n" for pair in PAIRS))
    return [folder / name for name in ("json", "tsv", "csv", "text")]


def test_translation_layouts_give_the_same_pairs(examples, tmp_path):
    for layout in translation_layouts(tmp_path):
        examples(layout, "translation", fails="choose with --input-column and --target-column")
        assert examples(layout, "pairs", "--input-column", "en", "--target-column", "yor") == PAIRS
        named = layout.rename(tmp_path / "en-yor")
        language = "Yoruba" if layout.name == "csv" else "yor"
        assert examples(named, "translation") == [(f"translate to {language}: {en}", yor) for en, yor in PAIRS]
        named.rename(layout)
    backwards = examples(tmp_path / "text/train.yor", "translation", "--target-language", "en")
    assert backwards == [(f"translate to en: {yor}", en) for en, yor in PAIRS]


def test_aligned_text_stays_aligned(examples, tmp_path):
    write(tmp_path / "train.src", b"a\n\nc\xff\nd\n\n")
    write(tmp_path / "train.tgt", "A\nB\nC\nD\n")
    examples(tmp_path, "pairs", fails="train.src, line 3: not valid utf-8")
    assert examples(tmp_path, "pairs", "--skip-bad-records") == [("a", "A"), ("d", "D")]
    assert "1 bad records" in examples.err and "1 pairs with an empty side" in examples.err
    write(tmp_path / "train.src", "a\nb\n")
    examples(tmp_path, "pairs", fails="train.src has 2 lines")


def test_squad_in_both_forms_and_the_best_answer_scores(cli, examples, tmp_path):
    answers = [["Kano", "in Kano"], []]
    flat = [{"title": "T", "context": "C", "question": "Q", "answers": {"text": texts}} for texts in answers]
    qas = [{"question": "Q", "answers": [{"text": text} for text in texts]} for texts in answers]
    nested = {"data": [{"title": "T", "paragraphs": [{"context": "C", "qas": qas}]}]}
    files = [write(tmp_path / f"{indent}.json", json.dumps(nested, indent=indent)) for indent in (None, 1)]
    guesses = write(tmp_path / "guesses.txt", "in Kano\nNo Answer\n")
    for file in [*files, write_json_lines(tmp_path / "flat.jsonl", flat)]:
        assert examples(file, "qa_in_lang") == [("question: Q title: T context: C", a) for a in ("Kano", "No Answer")]
        assert cli("score", "--task", "qa_in_lang", "--gold", file, "--predictions", guesses).out.startswith("100.00")


@pytest.mark.parametrize(
    ("first", "is_header"),
    [
        ("en\tyor", True),
        ("Original\tCorrection", True),
        ("src_text\ttgt_text", True),
        ("Hello\tBawo", False),
        ("Yes.\tBeeni.", False),
    ],
)
def test_a_header_is_no_example_and_an_example_no_header(examples, tmp_path, first, is_header):
    file = write(tmp_path / "data.tsv", first + "\n" + table(PAIRS, "\t"))
    assert (
        examples(file, "pairs", "--input-column", 1, "--target-column", 2)
        == [tuple(first.split("\t"))] * (not is_header) + PAIRS
    )


def test_an_unclear_first_row_is_asked_about(examples, tmp_path):
    file = write(tmp_path / "data.csv", table([("falsch", "richtig"), *PAIRS]))
    examples(file, "pairs", fails="(falsch, richtig) may be a header or an example")
    assert examples(file, "pairs", "--input-column", "falsch") == PAIRS
    assert examples(file, "pairs", "--no-header") == [("falsch", "richtig"), *PAIRS]
    words = write(tmp_path / "words.tsv", "no\tnon\ncat\tchat\n")
    assert examples(words, "pairs") == [("no", "non"), ("cat", "chat")]


def test_several_input_columns_and_cells_over_several_lines(examples, tmp_path):
    file = write(tmp_path / "maltese-dev", "kiel\tkiltu\tV;PL\ngidem\tnigdem\tV;SG\n")
    examples(file, "pairs", fails="1 ('kiel'), 2 ('kiltu'), 3 ('V;PL'); choose with")
    flags = ["--input-column", 1, "--input-column", 3, "--target-column", 2]
    assert examples(file, "pairs", *flags) == [("kiel V;PL", "kiltu"), ("gidem V;SG", "nigdem")]
    examples(file, "pairs", "--input-column", 4, fails="has no column '4'; its columns are 1, 2, 3")
    rows = [("a\n\nb", "c"), ("d", 'e\n"f"')]
    assert examples(write(tmp_path / "quoted.tsv", table([("input", "target"), *rows], "\t")), "pairs") == rows
    loose = write(tmp_path / "loose.tsv", 'a\t"One starts\nb"\tand one ends"\n')
    assert examples(loose, "pairs") == [("a", '"One starts'), ('b"', 'and one ends"')]


def test_spreadsheets_with_sheets_numbers_and_dates(examples, tmp_path):
    file = workbook(
        tmp_path / "a.xlsx", one=[("input", "target"), (12, 0.5), ("x", None)], two=[("a", datetime.date(2020, 1, 2))]
    )
    examples(file, "pairs", fails="has the sheets one, two; choose one with --config")
    assert examples(file, "pairs", "--config", "one") == [("12", "0.5"), ("x", "")]
    examples(file, "pairs", "--config", "two", fails="row 1: the field '2' must be text")


@pytest.mark.parametrize(
    ("name", "content", "task", "cause"),
    [
        ("a.xls", b"\xd0\xcf\x11\xe0\xa1\xb1", "pairs", "is an old Excel or Word file"),
        ("a.xml", "<?xml version='1.0'?>\n<corpus/>", "translation", "is XML or HTML, which cannot be read here"),
        ("a.parquet", b"PAR1\x15\x04 cut off", "pairs", "the Parquet file is damaged or cut off"),
        ("a.zst", zstd.compress(json.dumps(RECORDS * 99).encode())[:-9], "pairs", "damaged or cut off"),
        ("a.txt", "Just prose.\nMore prose.\n", "pairs", "is plain text with one column"),
        ("a.txt", "Just prose.\nMore prose.\n", "ner", "line 1: expected a token and a tag"),
        ("a.tsv", lines("{w}\t{t}"), "pairs", "is tagged text, with a token on each line"),
        ("a.tsv", lines("{n}\t{w}\t{t}\t{t}"), "ner", "has tags in the columns 3 and 4"),
        ("a.jsonl", '{"a": "x", "b": "y", "c": "z"}', "pairs", "has the columns a, b, c; choose with"),
        ("a.jsonl", '{"tokens": ["a"], "ner_tags": []}', "ner", "a list of as many tags"),
        ("a.csv", table([("tokens", "ner_tags"), ("['a' 'b']", "['O' 'O']")]), "ner", "as NumPy prints it"),
        ("a.jsonl", "", "pairs", "has no examples"),
    ],
    ids=lambda value: str(value)[:12],
)
def test_refusals_name_the_format_and_what_to_do(examples, tmp_path, name, content, task, cause):
    examples(write(tmp_path / name, content), task, fails=cause)


def test_parquet_is_never_taken_for_text(cli, tmp_path):
    WRITERS["parquet"](tmp_path / "a")
    cli("encode", tmp_path / "a", fails="is Parquet, where text is needed")


@pytest.mark.parametrize(
    ("name", "prefix"),
    [
        *(
            (name, "")
            for name in (
                "pairs.jsonl",
                "wmt2024.jsonl",
                "train.jsonl",
                "my_data.jsonl",
                "all.jsonl",
                "train/data.jsonl",
            )
        ),
        *(
            (name, "translate to de: ")
            for name in ("en2de.jsonl", "train.de.jsonl", "de/train.jsonl", "train/en2de.jsonl")
        ),
        ("pt_br.jsonl", "translate to pt_br: "),
    ],
)
@pytest.mark.slow
def test_the_language_comes_from_evidence(examples, tmp_path, name, prefix):
    file = write_json_lines(tmp_path / name, RECORDS[:1])
    for path in (file, tmp_path):
        assert examples(path, "translation")[0][0] == prefix + PAIRS[0][0]
    assert examples(file, "translation", "--target-language", "yo")[0][0] == f"translate to yo: {PAIRS[0][0]}"


def test_other_files_of_a_folder_are_skipped_aloud(examples, tmp_path):
    for name in ("train.jsonl", "train_old.jsonl", "stats.json", "backup/2020/train.jsonl"):
        write_json_lines(tmp_path / name, RECORDS)
    assert examples(tmp_path, "pairs", "--limit", 1) == PAIRS[:1]
    assert "3 examples" in examples.err and examples.err.count("skipped") == 3


def test_a_held_out_share_is_exact_and_shares_no_input(examples, tmp_path):
    file = write_json_lines(tmp_path / "all.jsonl", [{"input": str(n % 100), "target": str(n)} for n in range(200)])
    train, held = (
        examples(file, "pairs", "--validation-share", 0.1, "--split", name) for name in ("train", "validation")
    )
    assert (len(train), len(held)) == (180, 20) and not dict(train).keys() & dict(held).keys()


@pytest.mark.slow
def test_examples_needs_no_torch(tmp_path):
    WRITERS["parquet"](tmp_path / "a")
    code = "import sys; from myt5_hf.cli.main import main; main(sys.argv[1:]); print('torch' in sys.modules)"
    assert python(code, "examples", tmp_path / "a", "--task", "pairs").endswith("}\nFalse")


EXCERPTS = [
    ("masakhaner2", "ner", [], "xho", 60, "Ekuphononongeni ezi ncwadi", ""),
    ("wikineural", "ner", ["--split", "validation"], "nl", 60, "Ook in Ugarit werden", "LOC: Ugarit"),
    ("universal_ner", "ner", ["--split", "test"], "en", 60, "“ While much of", "LOC: United States $$ ORG: Obama"),
    ("xquad/xquad.hi.json", "qa_in_lang", [], "hi", 97, "question: पैंथर्स", "308"),
    ("xtreme_up/ner/test/bbj.jsonl.gz", "ner", [], "bbj", 966, "Brɛ", "PER: Brɛ"),
    ("mafand/tsv_files", "translation", [], "yor", 60, "translate to yor: Local radio", "Il"),
    (
        "nusax",
        "translation",
        ["--input-column", "en", "--target-column", "acehnese"],
        "acehnese",
        30,
        "translate to acehnese: Enjoy",
        "Neumeu",
    ),
    (
        "sigmorphon2018",
        "pairs",
        ["--input-column=1", "--input-column=3", "--target-column=2"],
        "maltese",
        100,
        "irrisponda V;FIN",
        "nirrispondu",
    ),
]


@pytest.mark.slow
@pytest.mark.parametrize("excerpt", EXCERPTS, ids=lambda excerpt: excerpt[0])
def test_published_excerpts_are_read_trained_on_and_evaluated(cli, examples, reference, checkpoint, tmp_path, excerpt):
    name, task, flags, language, count, input_start, target_start = excerpt
    data = reference / "as_published" / name
    found = examples(data, task, *flags)
    assert (len(found), examples.languages) == (count, [language])
    assert found[0][0].startswith(input_start) and found[0][1].startswith(target_start)
    if flags[:1] == ["--split"]:
        data, flags = next(path for path in data.rglob("*") if path.is_file()), []
    common = ["--task", task, "--data", data, *flags, "--json"]
    quick = ["--max-steps", 2, "--set", "batch_size=2", "--set", "validation_examples=1"]
    output = cli("finetune", *common, *quick, "--model", checkpoint, "--output", tmp_path / "run")
    assert json.loads(output.out)["examples"] == count and "first example" in output.err
    short = ["--split", "train", "--limit", 2, "--max-new-tokens", 3]
    (row,) = json.loads(cli("evaluate", *common, *short, "--model", tmp_path / "run").out)["languages"]
    assert (row["language"], row["examples"]) == (language, 2)


@pytest.mark.parametrize("split", ["train", "validation"])
def test_mafands_layouts_agree_where_their_text_does(examples, reference, split):
    layouts = (reference / f"as_published/mafand/{kind}_files" for kind in ("json", "tsv", "text"))
    as_json, as_table, as_text = (examples(layout, "translation", "--split", split) for layout in layouts)
    folder, name = reference / "as_published/mafand/text_files/en-yor", "dev" if split == "validation" else split
    sides = [(folder / f"{name}.{side}").read_text(encoding="utf-8").split("\n")[:60] for side in ("en", "yor")]
    assert as_text == [(f"translate to yor: {en}", yor) for en, yor in zip(*sides, strict=True)]

    def spaced(pairs):
        return [[text.split() for text in pair] for pair in pairs]

    assert as_json == as_table and spaced(as_json) == spaced(as_text)
