import json

import pytest

from myt5_hf import MyT5Error
from myt5_hf.codec.codec import load_codec
from myt5_hf.data.word_lists import read_frequencies
from myt5_hf.inventory.own_data import OwnData

COUNTS = {"boot": 900, "regen": 700, "netten": 3}
PROSE = "De boot vaart in de regen 1\nDe netten zijn nat 2\nWij gaan naar huis 3\n"  # model-written


def lines(form):
    return "".join(form.format(id=id, word=word, n=n) + "\n" for id, (word, n) in enumerate(COUNTS.items(), 1))


def read(path):
    """The kinds of sources, and the entries of all lists."""
    with OwnData(path).as_settings() as settings:
        entries = {}
        for source in settings["sources"]:
            if source["kind"] == "frequencies":
                for file in type(path)(source["path"]).parent.glob("*/*"):
                    entries |= read_frequencies(file)
        return [source["kind"] for source in settings["sources"]], entries


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("nld_news_2020_10K-words.txt", lines("{id}\t{word}\t{n}")),
        ("nl_50k.txt", lines("{word} {n}")),
        ("nl.tsv", lines("{word}\t{n}")),
        ("nl.csv", "word,count\n" + lines("{word},{n}")),
        ("nl.txt", lines("   {n} {word}")),
        ("nl.jsonl", lines('{{"text": "{word}", "count": {n}}}')),
    ],
)
def test_a_list_keeps_its_counts_alone_or_beside_text(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    assert read(tmp_path / name) == read(tmp_path) == (["frequencies"], COUNTS)
    (tmp_path / "af.txt").write_text(PROSE)
    assert read(tmp_path) == (["text", "frequencies"], COUNTS)


@pytest.mark.parametrize("form", ["{word}", "{id}\t{word}"])
def test_words_without_counts_count_the_same(tmp_path, form):
    (tmp_path / "nl.txt").write_text(lines(form))
    assert read(tmp_path) == (["frequencies"], dict.fromkeys(COUNTS, 1))


@pytest.mark.parametrize("text", [PROSE, "今天下雨了。\n我们回家吧。\n船在河上。\n", lines("{id}\tDe {word} is er.")])
def test_text_stays_text(tmp_path, text):
    (tmp_path / "nl.txt").write_text(text, encoding="utf-8")
    assert read(tmp_path) == (["text"], {})


@pytest.mark.parametrize("form", ["{word}\t{n}\tNOUN", "{word}\t1,{n:03}", "{id}\t{word}\t{n}\tNOUN"])
def test_an_unclear_list_is_refused(tmp_path, form):
    (tmp_path / "nl.txt").write_text(lines(form))
    with pytest.raises(MyT5Error, match="looks like a word list"):
        read(tmp_path)


def test_a_bad_line_of_a_small_table_is_named(tmp_path):
    (tmp_path / "nl.csv").write_text("word,count\nboot,900\nregen,\n")
    with pytest.raises(MyT5Error, match="line 3: expected a word and a plain number"):
        read(tmp_path / "nl.csv")


@pytest.mark.slow
@pytest.mark.parametrize("action", ["build", "extend"])
def test_a_leipzig_list_gives_the_rules_of_a_frequency_source(cli, maps_file, tmp_path, action):
    file = tmp_path / "nld_news_2020_10K-words.txt"
    file.write_text('1\t!\t12\n2\t"\t52\n101\tboot\t900\n102\tregen\t700\n103\tnetten\t3\n')
    command = ["inventory", action, "--workers", 1] + ["--byte-maps", maps_file] * (action == "extend")
    assert "read as words with their counts" in cli(*command, "--data", file, "-o", tmp_path / "a.json").err
    sources = json.dumps([{"kind": "frequencies", "path": str(file)}])
    recipe = ["--recipe", "own-text", "--name", "b", "--set", f"sources={sources}", "--set", "languages=[nld]"]
    cli(*command, *recipe, "-o", tmp_path / "b.json")
    found, expected = (load_codec(tmp_path / name) for name in ("a.json", "b.json"))
    assert found.maps.fingerprint == expected.maps.fingerprint
    assert len(found.encode(" regen")) < len(" regen")
