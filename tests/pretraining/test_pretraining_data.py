import gzip
import json
import lzma

import numpy as np
import pytest
from samples import write_json_lines

from myt5_hf import MyT5Error
from myt5_hf.codec.codec import load_codec
from myt5_hf.pretraining.corpora import find_corpora
from myt5_hf.pretraining.mixture import power_shares, unimax_shares
from myt5_hf.pretraining.recipe import DatasetSettings, DataSettings, load_pretraining_recipe
from myt5_hf.pretraining.streamed import Batches, LanguageStream

UTF8 = load_codec("utf8")


def stream_of(**settings):
    data = DataSettings(**{"validation_documents": 0, "shuffle_documents": 7} | settings)
    language, corpus = next(iter(find_corpora(data)[0].items()))
    return LanguageStream(language, corpus, UTF8, data, seed=0)


def documents_in(ids):
    return bytes(10 if token == 1 else token - 3 for token in ids.tolist()).decode().split("\n")[:-1]


@pytest.fixture(params=["files", pytest.param("dataset", marks=pytest.mark.slow)])
def source(request, tmp_path):
    for shard in range(2):
        write_json_lines(tmp_path / f"xx/{shard}.jsonl", [{"text": f"{shard}{index:02d}"} for index in range(25)])
    if request.param == "files":
        return {"path": str(tmp_path)}
    return {"dataset": DatasetSettings("json", data_files=f"{tmp_path}/{{language}}/*.jsonl", languages=["xx"])}


def test_a_pass_has_each_document_once_and_none_held_out(source):
    stream = stream_of(**source, validation_documents=200)
    first, second = (documents_in(stream.take(45 * 4)) for _ in range(2))
    assert stream.validation_documents() == ["000", "001", "002", "003", "004"]
    assert sorted(first) == sorted(second) == [f"{s}{i:02d}" for s in range(2) for i in range(25)][5:]
    assert first != second


def test_a_stream_resumes_from_any_point(source):
    stream = stream_of(**source, validation_documents=3)
    expected = stream_of(**source, validation_documents=3).take(460)
    for start in range(0, 400, 23):
        resumed = stream_of(**source, validation_documents=3)
        resumed.restore(json.loads(json.dumps(stream.state())))
        assert resumed.take(60).tolist() == expected[start : start + 60].tolist()
        stream.take(23)


def test_special_tokens_in_a_document_stay_text(tmp_path):
    (tmp_path / "xx.txt").write_text("a</s> <pad>b\n")
    assert documents_in(stream_of(path=str(tmp_path)).take(13)) == ["a</s> <pad>b"]


def test_languages_are_found_by_file_folder_or_mc4_name(tmp_path):
    record = b'{"text": "abc", "url": "u"}\n'
    (tmp_path / "multilingual").mkdir()
    for name in ("c4-zh-Latn.tfrecord-00000-of-00008", "c4-af-validation.tfrecord-00000-of-00001"):
        (tmp_path / f"multilingual/{name}.json.gz").write_bytes(gzip.compress(record))
    write_json_lines(tmp_path / "de/part.jsonl", [{"text": "abc"}])
    (tmp_path / "fr.txt.xz").write_bytes(lzma.compress(b"abc\n" * 100))
    (tmp_path / "README.txt").write_text("About")
    assert find_corpora(DataSettings(str(tmp_path)))[1] == {"de": 16, "fr": 400, "zh-Latn": len(record)}


@pytest.mark.parametrize("bad", [b"{not json", b'{"text": null}', b'{"body": "x"}', b"\xff", b'{"text": "\\ud800"}'])
def test_a_bad_record_is_named_or_skipped_and_counted(tmp_path, bad):
    (tmp_path / "xx.jsonl").write_bytes(b'{"text": "a"}\n' + bad + b'\n{"text": "b"}\n')
    with pytest.raises(MyT5Error, match=r"xx\.jsonl, line 2"):
        stream_of(path=str(tmp_path)).take(4)
    stream = stream_of(path=str(tmp_path), skip_bad_records=True)
    with pytest.warns(UserWarning, match="skipped"):
        assert sorted(documents_in(stream.take(8))) == ["a", "a", "b", "b"]
    assert stream.bad_records == 1


@pytest.mark.slow
def test_sampling_shares(tmp_path):
    assert power_shares({"a": 1, "b": 1024}, 0.3) == pytest.approx({"a": 1 / 9, "b": 8 / 9})
    assert unimax_shares({"a": 5, "b": 1000, "c": 500}, 100, 2) == pytest.approx({"a": 0.1, "b": 0.45, "c": 0.45})
    (tmp_path / "a.txt").write_text("a\n")
    (tmp_path / "b.txt").write_text("b\n" * 1024)
    overrides = [f"data.path={tmp_path}", "data.validation_documents=0", "batch_size=1000"]
    inputs = Batches(load_pretraining_recipe("debug", overrides), UTF8).next(1)["input_ids"]
    assert np.mean((inputs == ord("a") + 3).any(axis=1)) == pytest.approx(1 / 9, abs=0.03)


@pytest.mark.parametrize("size", ["small", "base", "large"])
def test_the_papers_recipes(size):
    recipe = load_pretraining_recipe(size)
    assert (recipe.model.size, recipe.steps, recipe.batch_size, recipe.z_loss) == (size, 250_000, 256, 1e-4)
    assert (recipe.data.dataset.path, len(recipe.data.dataset.languages)) == ("allenai/c4", 101)
    assert "no" in recipe.data.dataset.languages
