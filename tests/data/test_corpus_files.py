"""Corpora, parallel text and word lists in the layouts that they come in."""

import json

import datasets
import pytest
from samples import write_json_lines
from test_task_files import workbook, write, zstd

from myt5_hf import MyT5Error
from myt5_hf.data.corpus_folders import list_corpus
from myt5_hf.data.documents import read_documents
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.word_lists import read_frequencies
from myt5_hf.inventory.recipe import InventoryRecipe, Source
from myt5_hf.inventory.sources import gather_materials


@pytest.mark.parametrize(
    ("names", "languages", "skipped"),
    [
        (["news.deu.txt", "news.swa.txt", "wiki.swa.txt"], {"deu": 1, "swa": 2}, 0),
        (["train.aym", "train.es", "dev.aym"], {"aym": 1, "es": 1}, 1),
        (["train/de.txt", "train/fr.txt", "validation/de.txt"], {"de": 1, "fr": 1}, 1),
        (["train/a.txt", "validation/a.txt"], {"a": 1}, 1),
        (["de/train.txt", "de/test.txt", "xx/new.txt", "xx/0.txt"], {"de": 1, "xx": 2}, 1),
        (["news/deu.txt", "news/swa.txt"], {"deu": 1, "swa": 1}, 0),
        (
            ["novels.txt", "eng_Latn.0.txt", "eng_Latn.1.txt", "notes.xyzw", "README.md"],
            {"eng_Latn": 2, "novels": 1},
            1,
        ),
    ],
)
def test_a_corpus_folders_languages_and_splits(tmp_path, names, languages, skipped):
    for name in names:
        write(tmp_path / name, "Some text.\n")
    listing = list_corpus(tmp_path, "text", None)
    assert ({name: len(files) for name, files in listing.files.items()}, len(listing.skipped)) == (languages, skipped)


@pytest.mark.slow
def test_pretraining_reads_every_format_and_says_what_it_left(cli, maps_file, tmp_path):
    records, folder = [{"id": n, "text": f"document number {n}"} for n in range(40)], tmp_path / "corpus"
    write(folder / "de.jsonl.zst", zstd.compress("\n".join(map(json.dumps, records)).encode()))
    write(folder / "manifest.tsv", "file\tsource\nde\tweb\n")
    datasets.Dataset.from_list(records).to_parquet(folder / "fr.parquet")
    datasets.Dataset.from_list(records).save_to_disk(folder / "it")
    workbook(folder / "pl.xlsx", sheet=[("id", "text"), *(list(record.values()) for record in records)])
    for name in ("de.jsonl.zst", "fr.parquet", "it", "pl.xlsx"):
        assert list(read_documents(folder / name)) == [record["text"] for record in records]
    arguments = ["--data", folder, "--byte-maps", maps_file, "--max-steps", 1, "--output", tmp_path / "run", "--json"]
    output = cli("pretrain", "--recipe", "debug", *arguments)
    assert json.loads(output.out)["languages"] == ["de", "fr", "it", "pl"]
    assert "manifest.tsv: (TSV" in output.err and "first document: document number 0" in output.err


def test_an_inventory_source_reads_only_its_field(tmp_path):
    write(tmp_path / "xx.csv", 'url,body\nhttp://a,"One, two"\n')

    def documents(**options):
        recipe = InventoryRecipe("x", [Source("text", str(tmp_path / "{language}.csv"), **options)], ["xx"])
        return list(gather_materials(recipe)["xx"][0].documents())

    assert documents(text_field="body") == documents(text_field="2") == ["One, two"]
    with pytest.raises(MyT5Error, match="has no field 'text', but url, body"):
        documents()


@pytest.mark.parametrize("separator", ["\t", " ", ","])
def test_word_lists_with_ids(tmp_path, separator):
    rows = [("id", "word", "count"), ("1", "the", "500"), ("2", "1984", "20"), ("3", "New York", "7")]
    file = write(tmp_path / "words.txt", "".join(separator.join(row) + "\n" for row in rows))
    expected = [("the", 500), ("1984", 20), ("New York", 7)]
    assert list(read_frequencies(file)) == list(read_frequencies(workbook(tmp_path / "a.xlsx", a=rows))) == expected


def test_parallel_folders_with_splits_and_two_references(tmp_path):
    for name in ("dev.en", "dev.de", "test.en", "test.de", "test.de.ref2"):
        write(tmp_path / name, f"{name}\n")
    assert (
        read_parallel(tmp_path, "dev") == read_parallel(tmp_path, "validation") == {"de": ["dev.de"], "en": ["dev.en"]}
    )
    with pytest.warns(UserWarning) as said:
        assert read_parallel(tmp_path) == {"de": ["test.de"], "de (2)": ["test.de.ref2"], "en": ["test.en"]}
    assert "so those of test are read" in str(said[0].message) and "listed as de (2)" in str(said[1].message)
    with pytest.raises(MyT5Error, match="no parallel text for the split train"):
        read_parallel(tmp_path, "train")


def test_flores_splits_never_stand_in_for_each_other(tmp_path):
    for present, asked in (("dev", "devtest"), ("devtest", "dev")):
        write(tmp_path / present / "data" / f"eng_Latn.{present}", "a\n")
        with pytest.raises(MyT5Error, match="no parallel text"):
            read_parallel(tmp_path / present / "data", asked)


def test_parallel_text_as_a_table(tmp_path):
    expected = {"de": ["x", ""], "en": ["a b", "c"]}
    assert read_parallel(write(tmp_path / "a.csv", "id,en,de\n1,a b,x\n2,c,\n")) == expected
    records = [{"translation": {"en": "a b", "de": "x"}}, {"translation": {"en": "c", "de": None}}]
    assert read_parallel(write_json_lines(tmp_path / "b.json", records)) == expected


def test_parity_on_published_layouts(cli, reference):
    for name, count in (("mafand/text_files/en-yor", 2), ("mafand/tsv_files/en-yor", 2), ("nusax", 12)):
        assert (
            len(json.loads(cli("parity", "--flores", reference / "as_published" / name, "--json").out)["languages"])
            == count
        )


@pytest.mark.parametrize("first", ["#tag\t9", "#N/A\t#tag\t9"])
def test_a_first_word_with_a_hash_is_no_comment(tmp_path, first):
    rest = "\n2\tand\t5\n3\tor\t4\n" if "N/A" in first else "\nand\t5\nor\t4\n"
    (tmp_path / "words.tsv").write_text("# made in 2024\n" + first + rest)
    assert list(read_frequencies(tmp_path / "words.tsv")) == [("#tag", 9), ("and", 5), ("or", 4)]


def test_a_column_that_may_be_no_language_is_named(tmp_path, cli):
    (tmp_path / "text.csv").write_text("ENGLISH,POLISH,Remarks\nHello there,Witaj,checked\n")
    assert "Remarks" in cli("parity", "--flores", tmp_path / "text.csv", "--byte-maps", "utf8").err
