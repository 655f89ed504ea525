"""How a path becomes a language. All sample sentences are model-written."""

from dataclasses import replace

import pytest
from myt5_hf.data.earlier_rules import EARLIER_RULES, options_for_run
from samples import write_json_lines

from myt5_hf import MyT5Error
from myt5_hf.data.corpus_folders import list_corpus
from myt5_hf.data.examples import open_split, open_validation, require_parts
from myt5_hf.data.options import DataOptions
from myt5_hf.data.prefixes import TrainedPrefixes, assign_prefixes
from myt5_hf.data.text_lists import read_model_inputs, read_targets
from myt5_hf.languages import resource_level

TODAY = DataOptions()
EARLIER = options_for_run(TODAY, {})
SPARK = [f"part-0000{number}-0f8e2a6c-51d7-4b39-9c0e-7a1d3e5b6f42-c000" for number in range(2)]
GLOSSED = "\\t kutar zamna\n\\g {}\n\\l The dogs ran.\n\n"


def make(folder, names):
    """Writes files of one example each, whose input is the file's name."""
    for name in names.split():
        path = folder / name
        if name.endswith(".jsonl"):
            write_json_lines(path, [{"input": name, "target": "x", "text": name}])
        else:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(f"the file {name}\n")
    return folder


def counts(split):
    return {name: len(examples) for name, examples in split.read().items()}


def summary(split):
    split.read()
    return "\n".join(split.summary())


@pytest.mark.parametrize(
    ("names", "today", "earlier"),
    [
        ("train_0.jsonl train_1.jsonl", {"default": 2}, {"0": 1, "1": 1}),
        ("train0.jsonl train1.jsonl", {"default": 2}, {"train0": 1, "train1": 1}),
        (
            "train/de_000.jsonl train/de_001.jsonl train/fr.jsonl",
            {"de": 2, "fr": 1},
            {"de_000": 1, "de_001": 1, "fr": 1},
        ),
        ("train/es.jsonl train/es-419.jsonl", {"es": 1, "es-419": 1}, {"es": 1, "es-419": 1}),
        ("train_0.src train_0.tgt train_1.src train_1.tgt", {"default": 2}, {"0": 1, "1": 1}),
        ("train.src train.tgt train_nontok.src train_nontok.tgt", {"default": 1}, {"default": 1, "nontok": 1}),
        ("train.de.jsonl train_nontok.de.jsonl", {"de": 1}, {"de": 1, "nontok.de": 1}),
        ("bn_train.jsonl bn_cs_train.jsonl", {"bn": 1, "bn_cs": 1}, {"bn": 1, "bn_cs": 1}),
        ("train/ady_train.jsonl train/fre_train.jsonl", {"ady": 1, "fre": 1}, {"ady_train": 1, "fre_train": 1}),
        ("train_418.jsonl train_419.jsonl", {"default": 2}, {"418": 1, "419": 1}),
        ("old_thai.jsonl", {"thai": 1}, {"thai": 1}),
        ("run_Latn.jsonl", {"run_Latn": 1}, {"default": 1}),
        ("train/bak_Cyrl.jsonl", {"bak_Cyrl": 1}, {"default": 1}),
        ("mt/train.jsonl de/train.jsonl", {"mt": 1, "de": 1}, {"mt": 1, "de": 1}),
        ("train1.jsonl train2.jsonl test1.jsonl", {"default": 2}, {"train1": 1, "train2": 1, "test1": 1}),
        ("deu.trn.jsonl deu.tst.jsonl", {"deu": 1}, {"trn": 1, "tst": 1}),
        ("train/trn.jsonl train.tst.jsonl", {"trn": 1, "tst": 1}, {"trn": 1, "tst": 1}),
        ("ru_x-ud-train-a.jsonl ru_x-ud-train-b-1.jsonl", {"ru": 2}, {"ru_x-ud-a": 1, "ru_x-ud-b-1": 1}),
        (f"{SPARK[0]}.jsonl {SPARK[1]}.jsonl", {"default": 2}, dict.fromkeys(SPARK, 1)),
        (
            "old-english-train.jsonl english-train.jsonl",
            {"old-english": 1, "english": 1},
            {"old-english": 1, "english": 1},
        ),
        ("middle-high-german-train-high.jsonl", {"middle-high-german": 1}, {"german": 1}),
        ("english_to_luganda.jsonl", {"default": 1}, {"english": 1}),
        ("English-Ewe.jsonl", {"default": 1}, {"English": 1}),
    ],
)
def test_languages_today_and_in_an_old_run(tmp_path, names, today, earlier):
    make(tmp_path, names)
    assert counts(open_split("pairs", tmp_path, "train", TODAY)) == today
    assert counts(open_split("pairs", tmp_path, "train", EARLIER)) == earlier
    for label in earlier.keys() - {"default"}:
        chosen = open_split("pairs", tmp_path, "train", DataOptions(languages=[label]))
        assert sum(counts(require_parts(chosen, tmp_path, [label])).values()) == 1, label


def test_a_numbered_split_is_still_found_by_its_own_name(tmp_path):
    make(tmp_path, "train.jsonl test1.jsonl test2.jsonl test2016.jsonl test2017.jsonl")
    for split, rows in (("test", 2), ("test1", 1), ("test2016", 1)):
        assert counts(open_split("pairs", tmp_path, split, TODAY)) == {"default": rows}


@pytest.mark.filterwarnings("ignore:.*--target-language")
@pytest.mark.parametrize(
    ("folder", "today", "earlier"),
    [
        ("mt", None, "mt"),
        ("en-de", "de", "en-de"),
        ("en_yo", "yo", "en_yo"),
        ("pt-BR", "pt-BR", "pt-BR"),
        ("pt-br", "pt-br", "pt-br"),
        ("en_us", "en_us", "en_us"),
        ("run_Latn", "run_Latn", None),
    ],
)
def test_the_prefix_that_a_folder_gives(tmp_path, folder, today, earlier):
    data = make(tmp_path / folder, "train.jsonl")
    for options, language in ((TODAY, today), (EARLIER, earlier)):
        prefixes = assign_prefixes(open_split("translation", data, "train", options))
        assert list(prefixes.values()) == ([f"translate to {language}: "] if language else [])


def test_a_guess_is_said_and_a_flag_ends_it(tmp_path):
    assert "--target-language mt" in summary(open_split("pairs", make(tmp_path / "mt", "train.jsonl"), "train", TODAY))
    guesses = [("de", "train.jsonl"), ("a", "abc.jsonl"), ("b", "de_fr.jsonl"), ("c", "english_luganda.jsonl")]
    for folder, name in guesses:
        data = make(tmp_path / folder, name)
        with pytest.warns(UserWarning, match="is a guess"):
            assign_prefixes(open_split("translation", data, "train", TODAY))
        assert "is a guess" not in summary(open_split("pairs", data, "train", DataOptions(target_language="de")))


def test_numbered_files_that_may_be_no_shards(tmp_path):
    with pytest.warns(UserWarning, match="have gaps"):
        open_split("pairs", make(tmp_path / "a", "train_100.jsonl train_1000.jsonl"), "train", TODAY)
    data = make(tmp_path / "b", "train_0.jsonl")
    (data / "train_0.tsv").write_text("input\ttarget\na\tb\n")
    with pytest.raises(MyT5Error, match="both the same split"):
        open_split("pairs", data, "train", TODAY)


def test_every_skipped_file_is_listed(tmp_path):
    make(tmp_path, "train.src train.tgt train.bak train_nontok.src train_nontok.tgt a/b/c/d/train.jsonl README.md")
    skipped = open_split("pairs", tmp_path, "train", TODAY).listing.skipped
    expected = {"train.bak", "train_nontok.src", "train_nontok.tgt", "a/b/c/d"}
    assert set(skipped) == {str(tmp_path / name) for name in expected}
    assert "bak_Cyrl" in skipped[str(tmp_path / "train.bak")]
    assert str(tmp_path / "train.bak") in open_split("pairs", tmp_path / "train.src", "train", TODAY).listing.skipped
    assert str(tmp_path / "train.bak") in list_corpus(tmp_path, "text", None).skipped


@pytest.mark.slow
def test_sigmorphon_2020(reference):
    data = reference / "as_published/sigmorphon2020_g2p"
    languages = "ady arm bul dut fre geo gre hin hun ice jpn kor lit rum vie".split()
    for split, size in (("train", 3600), ("validation", 450), ("test", 450)):
        assert counts(open_split("pairs", data, split, TODAY)) == dict.fromkeys(languages, size)


def test_an_old_label_finds_its_validation_file_and_its_prefix(tmp_path):
    make(tmp_path, "train/ady_train.jsonl train/fre_train.jsonl dev/ady_dev.jsonl dev/fre_dev.jsonl")
    options = DataOptions(languages=["ady_train"])
    train = open_split("translation", tmp_path, "train", options)
    validation = open_validation("translation", tmp_path, train, options)
    assert counts(validation) == {"ady": 1}
    TrainedPrefixes({name: f"translate to {name}: " for name in ("ady_train", "fre_train")}).assign(validation)
    assert validation.parts[0].prefix == "translate to ady_train: "
    assert TrainedPrefixes({"en-de": "translate to en-de: ", "fr": "f"}).find("de") == "translate to en-de: "


@pytest.mark.parametrize(
    ("names", "today", "earlier"),
    [
        ("train_0.txt train_1.txt", {"default": 2}, {"0": 1, "1": 1}),
        ("de_0.txt de_1.txt fr.txt", {"de": 2, "fr": 1}, {"de_0": 1, "de_1": 1, "fr": 1}),
        ("train.es train_nontok.es", {"es": 1}, {"es": 2}),
        ("news.run_Latn.txt news.bak_Cyrl.txt", {"run_Latn": 1, "bak_Cyrl": 1}, {"news": 2}),
        ("nld_news_2020_10K-words.txt", {"nld": 1}, {"nld_news_2020_10K-words": 1}),
        ("en_yo.en en_yo.yo", {"en": 1, "yo": 1}, {"en_yo": 2}),
        ("news.eng.txt", {"eng": 1}, {"eng": 1}),
    ],
)
def test_a_corpus_today_and_in_an_old_run(tmp_path, names, today, earlier):
    def found(**options):
        files = list_corpus(tmp_path, "text", None, **options).files
        return {language: len(files[language]) for language in files}

    make(tmp_path, names)
    assert found() == today
    assert found(rules=EARLIER_RULES) == earlier
    assert found(languages=list(earlier)).keys() >= earlier.keys()


@pytest.mark.parametrize(
    ("names", "level"),
    [
        ("en-de pt-BR pt_br German fre dut en2de yo_en de_localized zho_Hans hi_cs en_us news.de de-ch ko-kr", "high"),
        ("en_yo en-yo en2yo Yoruba ady run_Latn bak_Cyrl bn_cs eng_Latn-yor_Latn sw_ke", "low"),
        ("default news 0 src_Latn", None),
    ],
)
def test_resource_levels(names, level):
    assert {name: resource_level(name) for name in names.split()} == dict.fromkeys(names.split(), level)


def test_glossed_text_is_refused_by_its_name(cli, tmp_path):
    (tmp_path / "lez-train-track1-covered").write_text(GLOSSED.format("") * 2)
    file = tmp_path / "lez-train-track1-uncovered"
    file.write_text(GLOSSED.format("dog-PL run-PST") * 2)
    for data in (tmp_path, file):
        for flags in ([], ["--input-column", "covered", "--target-column", "uncovered"]):
            output = cli("examples", data, "--task", "pairs", *flags, fails="is interlinear glossed text")
            assert "--input-column" not in output.err and "JSON Lines" in output.err
    for read in (read_model_inputs, lambda task, path, options: read_targets(task, path, options=options)):
        with pytest.raises(MyT5Error, match="glossed text"):
            list(read("pairs", file, TODAY))
    old_run = replace(EARLIER, input_column=["covered"])
    assert counts(open_split("pairs", tmp_path, "train", old_run)) == {"uncovered": 6}


def test_an_old_run_refuses_other_quotes():
    with pytest.raises(MyT5Error, match="leave out --quotes"):
        options_for_run(DataOptions(quotes="text"), {})
    assert options_for_run(TODAY, {"data_rules": 2}) == TODAY
