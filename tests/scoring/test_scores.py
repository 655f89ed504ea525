"""A perfect model scores 100, and the edges of the metrics are the official scorer's."""

import json
import unicodedata

import pytest
import torch
from samples import write_json_lines

from myt5_hf import MyT5Tokenizer, evaluate, load_model
from myt5_hf.data.tasks import Answers
from myt5_hf.scoring import evaluation
from myt5_hf.scoring.evaluation import in_input_spelling
from myt5_hf.scoring.metrics import METRICS


def nfd(text):
    return unicodedata.normalize("NFD", text)


@pytest.fixture
def answering(monkeypatch):
    """Puts a table of answers in the model's place."""

    def install(answer):
        monkeypatch.setattr(evaluation, "generate", lambda model, tok, texts, **_: list(map(answer, texts)))

    return install


@pytest.mark.parametrize(
    ("metric", "prediction", "target", "score"),
    [
        ("span_f1", "LOC: Kano $$ LOC: Jos", "LOC: Kano$$LOC: Jos", 0),
        ("span_f1", "LOC: Kano $$LOC: Jos", "LOC: Kano $$ LOC: Jos", 0),
        ("span_f1", "ORG: A$$AP", "ORG: A$$AP $$ PER: B", 200 / 3),
        ("span_f1", "LOC: Kano $$", "LOC: Kano", 0),
        ("span_f1", " LOC :Kano  $$  : ", "LOC: Kano", 200 / 3),
        ("token_f1", "a-b", "ab", 100),
        ("token_f1", "the", "the", 0),
        ("token_f1", "«Kano»", "Kano", 0),
        ("token_f1", "Kano\u00a0Kano", "Kano", 200 / 3),
        ("token_f1", "Jos", Answers.of(["Kano", "jos."]), 100),
        ("exact_match", "[A] ", "[A]", 0),
        ("exact_match", "", "", 100),
        ("chrf", "a b", "ab", 100),
        ("chrf", "A", "a", 0),
        ("chrf", "", "", 0),
    ],
)
def test_edges(metric, prediction, target, score):
    assert METRICS[metric].score([prediction], [target]) == pytest.approx(score)


def test_score_reports_the_normalised_score_and_character_f1(cli, tmp_path):
    def score(task, prediction, target, *more):
        gold = write_json_lines(tmp_path / "gold.jsonl", [{"target": target}])
        guess = write_json_lines(tmp_path / "guess.jsonl", [{"prediction": prediction}])
        return cli("score", "--task", task, "--gold", gold, "--predictions", guess, *more)

    result = json.loads(score("semantic_parsing", "Ọ̀yọ́ fi", nfd("Ọ̀yọ́ ﬁ"), "--json").out)
    assert (result["score"], result["normalised_score"]) == (0, 100)
    assert "the normalised score is 100.00" in score("semantic_parsing", "é", nfd("é")).out
    assert "normalised" not in score("semantic_parsing", "é", "é").out
    output = score("qa_in_lang", "北京大", "北京大学", "--json")
    assert [json.loads(output.out)[key] for key in ("score", "character_f1")] == [0, pytest.approx(600 / 7)]
    assert "script without them" in output.err and not score("qa_in_lang", "서울", "서울").err


def test_spans_take_the_inputs_spelling_in_order():
    text = f"{nfd('Ọ̀yọ́')}x Ọ̀yọ́ and {nfd('Ọ̀yọ́')}, {nfd('서울')}"
    predicted = "LOC: Ọ̀yọ́ $$ LOC: Ọ̀yọ́ $$ LOC: 서울 $$ LOC: Ìbàdàn"
    assert (
        in_input_spelling("ner", text, predicted)
        == f"LOC: Ọ̀yọ́ $$ LOC: {nfd('Ọ̀yọ́')} $$ LOC: {nfd('서울')} $$ LOC: Ìbàdàn"
    )
    assert in_input_spelling("qa_in_lang", f"question: é? title: context: {nfd('é')}", "é") == nfd("é")
    assert in_input_spelling("translation", nfd("é"), "é") == "é"


@pytest.mark.slow
def test_gold_through_the_released_maps_scores_100(cli, reference, released_file, checkpoint, answering, tmp_path):
    from myt5_hf.data.text_lists import read_split

    data, tokenizer = reference / "as_published/xtreme_up", MyT5Tokenizer(released_file)
    gold = (target for found in read_split("ner", data, "test").values() for _, target in found)
    answering(lambda text: tokenizer.decode(tokenizer.encode(next(gold)), skip_special_tokens=True))
    cli("evaluate", "--task", "ner", "--model", checkpoint, "--data", data, "--predictions", tmp_path)
    for language in ("yo", "bbj"):
        files = [
            "--gold",
            data / f"ner/test/{language}.jsonl.gz",
            "--predictions",
            tmp_path / f"ner/test/{language}.jsonl",
        ]
        result = json.loads(cli("score", "--task", "ner", *files, "--json").out)
        assert min(result["score"], result["normalised_score"]) >= 99.9


def test_code_switched_files_are_scored_but_not_averaged(cli, checkpoint, answering, tmp_path):
    for name, target in (("bn", "x"), ("bn_cs", "y"), ("de", "x")):
        write_json_lines(tmp_path / f"test/{name}.jsonl", [{"input": "x", "target": target}])
    answering(str)
    arguments = ["evaluate", "--task", "semantic_parsing", "--model", checkpoint, "--data", tmp_path, "--json"]
    result = json.loads(cli(*arguments).out)
    assert [row["score"] for row in result["languages"]] == [100, 0, 100]
    assert (result["score"], result["low_resource_score"], result["not_averaged"]) == (100, 100, ["bn_cs"])
    assert [row["language"] for row in json.loads(cli(*arguments, "--languages", "bn").out)["languages"]] == ["bn"]


@pytest.mark.slow
def test_fine_tuning_chooses_by_the_normalised_score(cli, checkpoint, tmp_path):
    for split in ("train", "validation"):
        write_json_lines(tmp_path / f"data/{split}.jsonl", [{"input": "a", "target": nfd("é")}])
    arguments = ["--task", "semantic_parsing", "--data", tmp_path / "data", "--model", checkpoint, "--recipe", "tiny"]
    settings = ["--max-steps", 40, "--set", "batch_size=1", "--set", "run.validate_every_steps=4"]
    result = json.loads(cli("finetune", *arguments, *settings, "--output", tmp_path / "run", "--json").out)
    assert (result["validation"]["score"], result["validation"]["normalised_score"]) == (0, 100)
    assert result["best_step"] > 4


@pytest.mark.filterwarnings("ignore:.* cut at the limit")
@pytest.mark.parametrize("sample", [False, True])
def test_evaluate_leaves_the_callers_random_state_alone(checkpoint, tok, sample):
    model = load_model(checkpoint)

    def predictions(seed):
        torch.rand(1)
        before = torch.get_rng_state()
        generation = {"do_sample": sample, "max_new_tokens": 12}
        result = evaluate(model, [("a", "b")], task="pairs", tokenizer=tok, generation=generation, seed=seed)
        assert torch.equal(torch.get_rng_state(), before)
        return result.predictions

    assert predictions(1) == predictions(1)
    assert (predictions(1) != predictions(2)) == sample


def test_evaluate_says_when_the_target_language_does_not_reach_the_model(cli, checkpoint, answering, tmp_path):
    answering(str)
    data = write_json_lines(tmp_path / "test.jsonl", [{"input": "x", "target": "x"}])
    arguments = ["evaluate", "--model", checkpoint, "--data", data, "--target-language", "de", "--task"]
    assert "the model does not see it" in cli(*arguments, "pairs").err
    assert "may ignore the 'translate to de: '" in cli(*arguments, "translation").err


def test_plain_targets_cannot_be_divided(cli, tmp_path):
    (gold := tmp_path / "gold.txt").write_text("a\nb\n")
    cli(
        "score", "--task", "pairs", "--gold", gold, "--predictions", gold, "--validation-share", 0.5, fails="plain text"
    )
