"""Tag schemes, in CoNLL files and in lists."""

import json
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import write_json_lines
from seqeval import scheme as seqeval_schemes
from seqeval.metrics.sequence_labeling import get_entities

from myt5_hf.files.tags import entities_of

CASES = Path(__file__).parent / "cases/tags"
WORDS = ["Amina", "Bello", "Musa", "in", "Kano", "today", "."]


def targets(cli, path):
    return [json.loads(line)["target"] for line in cli("examples", path, "--task", "ner").out.splitlines()]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("dense.txt", ["ENTITY: green tea prices", "ENTITY: city parks", "ENTITY: heavy rain"]),
        ("untyped.tsv", ["ENTITY: marsh fever", "ENTITY: Blue cough", ""]),
        ("middle.bmes", ["LOC: 青 石 镇", "ORG: 白 云 书 店"]),
        ("middle.jsonl", ["LOC: 青 石 镇", "ORG: 白 云 面 包 店"]),
    ],
)
def test_published_layouts(cli, name, expected):
    assert targets(cli, CASES / name) == expected


def in_each_format(folder, tags):
    """The same three sentences as a CoNLL file with spaces, one with tabs, and lists."""
    for name, gap in (("spaces.txt", " "), ("tabs.tsv", "\t")):
        lines = "".join(f"{word}{gap}{tag}\n" for word, tag in zip(WORDS, tags, strict=True))
        (folder / name).write_text(f"{lines}\n" * 3)
        yield folder / name
    yield write_json_lines(folder / "lists.jsonl", [{"tokens": WORDS, "ner_tags": tags}] * 3)


@pytest.mark.parametrize(
    "tags",
    [
        "B-PER I-PER I-PER O B-LOC O O",
        "B_PER I_PER I_PER O B_LOC O O",
        "B-PER M-PER E-PER O S-LOC O O",
        "B_PER I_PER L_PER O U_LOC O O",
        "PER-B PER-I PER-I O LOC-B O O",
        "PER PER PER O LOC O O",
    ],
)
def test_every_scheme_gives_the_same_entities_in_every_format(cli, tmp_path, tags):
    for path in in_each_format(tmp_path, tags.split()):
        assert targets(cli, path) == ["PER: Amina Bello Musa $$ LOC: Kano"] * 3


@pytest.mark.parametrize(
    ("tags", "unknown"),
    [
        ("B-PER I-PER X-PER O B-LOC O O", "X-PER"),
        ("B-PER I-PER I-PER O LOC O O", "LOC"),
        ("B-PER I-PER I O B-LOC O O", "I"),
        ("B-PER I-PER I-PER o B-LOC O O", "o"),
        ("b-per i-per i-per o b-loc o o", "b-per"),
        ("PER PER PER O B O O", "B"),
        ("B- I-PER I-PER O B-LOC O O", "B-"),
    ],
)
def test_a_tag_that_is_not_known_is_an_error_in_every_format(cli, tmp_path, tags, unknown):
    for path in in_each_format(tmp_path, tags.split()):
        said = cli("examples", path, "--task", "ner", fails=f"{unknown}'").err
        assert f"{path.name}, line" in said


def test_letters_that_are_class_labels_stay_labels(cli, tmp_path):
    (tmp_path / "sizes.tsv").write_text("shirt\tS\ncoat\tM\nsock\tL\ncap\tB\n")
    assert [json.loads(line)["target"] for line in cli("examples", tmp_path / "sizes.tsv").out.splitlines()] == [
        *"SMLB"
    ]


def spans(tags, scheme):
    found = entities_of([str(index) for index in range(len(tags))], tags, scheme)
    return [(label, int(text.split()[0]), int(text.split()[-1])) for label, text in found]


@given(st.lists(st.sampled_from(["O", *(f"{position}-{label}" for position in "BIES" for label in "XY")]), min_size=1))
def test_any_sequence_gives_seqevals_spans(tags):
    assert spans(tags, "prefixed") == get_entities(tags)
    turned = [tag[::-1] for tag in tags]
    assert spans(turned, "suffixed") == get_entities(turned, suffix=True)


@pytest.mark.parametrize(
    ("scheme", "single", "several"),
    [("IOB2", "B", "BII"), ("IOE2", "E", "IIE"), ("IOBES", "S", "BIE"), ("BILOU", "U", "BIL")],
)
@given(st.lists(st.tuples(st.sampled_from("OXY"), st.integers(1, 4)), min_size=1))
def test_sound_sequences_give_the_spans_of_seqevals_strict_schemes(scheme, single, several, runs):
    tags = []
    for label, length in runs:
        positions = single if length == 1 else several[0] + several[1] * (length - 2) + several[2]
        tags += ["O" if label == "O" else f"{position}-{label}" for position in positions]
    (expected,) = seqeval_schemes.Entities([tags], getattr(seqeval_schemes, scheme)).entities
    assert spans(tags, "prefixed") == [(entity.tag, entity.start, entity.end - 1) for entity in expected]
