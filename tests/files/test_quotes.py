"""A table's quotes are a spreadsheet's, or they are text. All sample sentences are model-written."""

import csv
import io
import warnings

import pytest

import myt5_hf
from myt5_hf.data.documents import read_documents
from myt5_hf.data.parallel import read_parallel
from myt5_hf.data.word_lists import read_frequencies
from myt5_hf.files.formats import DELIMITED, open_table
from myt5_hf.files.quotes import find_quote_style
from myt5_hf.files.table import EARLIER_QUOTES, ReadOptions

# In the layout of SIGMORPHON 2022's sentences.
SEGMENTED = [
    ['" Come here . "', '" Come here . "'],
    ['He said " go " twice', 'He say @@ed " go " twice'],
    ['" Wait , " she said', '" Wait , " she say @@ed'],
    ['""', '""'],
    ["boats", "boat @@s"],
]
PLAIN = [["a boat", "ein Boot"]]


def as_text(rows):
    return "".join("\t".join(row) + "\n" for row in rows)


def as_spreadsheet(rows, **options):
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n", **options).writerows(rows)
    return text.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(text, quotes="auto", name="a.tsv"):
        (tmp_path / name).write_text(text)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            table = open_table(tmp_path / name, DELIMITED, ReadOptions(header=False, quotes=quotes))
            rows = [list(record.values()) for _, record in table.rows(None)]
        read.notes = " ".join(table.notes)
        read.warned = any("--quotes" in str(warning.message) for warning in said)
        return rows

    return read


@pytest.mark.parametrize(
    "rows",
    [
        SEGMENTED,
        [SEGMENTED[0], *PLAIN * 20_000, SEGMENTED[1]],
        [["a", '"One starts'], ["b", 'and one ends"']],
        [['"Open', "Offen"], *PLAIN * 3],
    ],
    ids=["segmented", "shown only by the last line", "over two rows", "never closed"],
)
def test_quotes_that_are_text_stay(read, rows):
    assert read(as_text(rows)) == rows
    assert "quotes are text" in read.notes and not read.warned


@pytest.mark.parametrize(
    ("rows", "options"),
    [
        (SEGMENTED, {}),
        ([["a\tb", "c"], *PLAIN], {}),
        ([["a\n\nb", "c"], *PLAIN], {}),
        (PLAIN * 2, {"quoting": csv.QUOTE_ALL}),
    ],
)
def test_a_spreadsheets_quotes_are_taken_off(read, rows, options):
    assert read(as_spreadsheet(rows, **options)) == rows
    assert "quotes enclose cells" in read.notes and not read.warned


@pytest.mark.parametrize(
    ("first", "expected"),
    [
        ('"Come here."\tKomm', '"Come here."'),
        ('"Yes, please"\tJa', "Yes, please"),  # Excel encloses every cell that has a comma
        ('"Yes, please"\tJa, bitte', '"Yes, please"'),
        ('"a ""b"""\t5" nail', '"a ""b"""'),
    ],
)
def test_a_guess_is_a_warning(read, first, expected):
    assert read(first + "\n" + as_text(PLAIN))[0][0] == expected
    assert read.warned


def test_the_flag_decides(read):
    text = '"a"\t"b"\nc\td\n'
    assert read(text, "text")[0] == ['"a"', '"b"'] and not read.warned
    assert read(text, "spreadsheet")[0] == ["a", "b"] and not read.warned
    assert read('"a" b,c\n', "text", "a.csv") == [['"a" b', "c"]]
    with pytest.raises(myt5_hf.MyT5Error, match="--quotes text"):
        read('"a" b,c\n', name="a.csv")


def test_old_runs_still_lose_the_quotes_of_each_cell(read):
    assert read(as_text(SEGMENTED), EARLIER_QUOTES)[0][0] == " Come here . "


def test_perfect_predictions_score_100(cli, tmp_path):
    gold = tmp_path / "dev.tsv"
    gold.write_text(as_text(SEGMENTED))
    predictions = tmp_path / "pred.txt"
    predictions.write_text(as_text(row[1:] for row in SEGMENTED))
    command = ["score", "--task", "semantic_parsing", "--gold", gold, "--predictions", predictions]
    output = cli(*command)
    assert output.out.startswith("100.00") and "quotes are text" in output.err
    cli(*command, "--quotes", "spreadsheet", fails="line 3")
    assert myt5_hf.score(predictions, gold, task="semantic_parsing", quotes="text").score == 100


@pytest.mark.parametrize(("quotes", "word"), [("auto", '"ja"'), ("text", '"ja"'), ("spreadsheet", "ja")])
def test_every_reader_takes_the_setting(tmp_path, quotes, word):
    file = tmp_path / "a.tsv"
    file.write_text('de\ten\n"ja"\t9\n5" Nagel\t7\n')
    assert next(read_documents(file, "de", quotes=quotes)) == word
    assert read_parallel(file, quotes=quotes)["de"][0] == word
    assert next(read_frequencies(file, quotes=quotes)) == (word, 9)


def test_quotes_around_some_numbers_are_only_a_guess(tmp_path):
    (tmp_path / "numbers.tsv").write_text('1\t"1"\n22\t22\n')
    with pytest.warns(UserWarning, match="--quotes"):
        assert find_quote_style(tmp_path / "numbers.tsv", None).is_guess
