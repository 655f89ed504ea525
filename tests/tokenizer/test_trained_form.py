import pickle
import shutil
import unicodedata

import pytest
from samples import edit_json
from transformers import AutoTokenizer

from myt5_hf import MyT5Tokenizer

pytestmark = pytest.mark.filterwarnings("error:this checkpoint was trained on text")
COMPOSED = "Dzień 한국"
RECORD = {"format_version": 2, "normalise": "nfd"}


@pytest.fixture(params=["model", "adapter"])
def decomposing(checkpoint, tmp_path, request):
    folder = shutil.copytree(checkpoint, tmp_path / "nfd")
    edit_json(folder / "config.json", myt5_hf=RECORD)
    if request.param == "adapter":
        (folder / "config.json").rename(folder / "myt5_hf.json")
        edit_json(folder / "myt5_hf.json", **RECORD)
    return folder


@pytest.mark.parametrize(
    "call",
    [
        lambda tokenizer: tokenizer(COMPOSED),
        lambda tokenizer: tokenizer(["plain"], text_target=[COMPOSED]),
        lambda tokenizer: tokenizer([["plain", COMPOSED]], is_split_into_words=True, add_prefix_space=True),
        lambda tokenizer: tokenizer.encode("plain", COMPOSED),
        lambda tokenizer: tokenizer.tokenize(COMPOSED),
        lambda tokenizer: tokenizer.encode_packed([COMPOSED]),
    ],
)
def test_text_in_another_form_than_the_checkpoints_is_warned_of_once(decomposing, call):
    tokenizer = pickle.loads(pickle.dumps(AutoTokenizer.from_pretrained(decomposing)))
    tokenizer(unicodedata.normalize("NFD", COMPOSED))
    with pytest.warns(UserWarning, match='unicodedata.normalize\\("NFD"') as caught:
        call(tokenizer)
        call(tokenizer)
    assert len(caught) == 1


def test_a_checkpoint_without_a_form_takes_any(checkpoint):
    tokenizer = MyT5Tokenizer.from_pretrained(checkpoint)
    for text in (COMPOSED, unicodedata.normalize("NFD", COMPOSED)):
        decoded = tokenizer.decode(tokenizer(text).input_ids)  # a warning would be an error
        assert unicodedata.normalize("NFC", decoded) == f"{COMPOSED}</s>"
