"""How old import paths behave. tests/release/check_names.py holds all of them to the releases themselves."""

import importlib
import inspect
import pickle
from unittest import mock

import pytest

import myt5_hf
from myt5_hf.compat.names import MOVED_MODULES, MOVED_NAMES, RENAMED_ARGUMENTS


def module(name):
    return importlib.import_module(f"myt5_hf.{name}")


def test_a_module_that_moved_as_a_whole_is_the_new_one():
    assert module("measures.figures") is module("reporting.figures")


def test_a_name_is_found_whether_its_module_was_split_or_still_exists():
    assert module("inputs.patience").Patience is module("hub.client").RetryPolicy
    assert module("model.checkpoint").load_model is myt5_hf.load_model
    for name in ("inputs.patience", "model.checkpoint"):
        with pytest.raises(AttributeError, match="never_there"):
            _ = module(name).never_there
    with pytest.raises(ModuleNotFoundError):
        module("inputs.never_there")


def test_a_patch_of_a_split_module_reaches_the_code_and_can_be_undone():
    resolve_name = module("hub.locations").resolve_name
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("myt5_hf.inputs.locations.RELEASED_REPOS", {"mine": "someone/model"})
        with mock.patch("myt5_hf.inputs.locations.RELEASED_REPOS", {"mine": "another/model"}):
            assert resolve_name("mine") == "another/model"
        assert resolve_name("mine") == "someone/model"
    assert resolve_name("myt5-small") == "Tomlim/myt5-small"


def test_star_imports_and_pickles_of_old_paths_work():
    names = {}
    exec("from myt5_hf.inputs.locations import *\nfrom myt5_hf.model.checkpoint import *", names)
    assert names["cache_folder"] is module("resources").cache_folder
    assert names["load_model"] is myt5_hf.load_model
    assert pickle.loads(b"cmyt5_hf.finetuning.fields\nExample\n(Vone\nVun\ntR.").target == "un"


def test_a_renamed_argument_is_taken_by_its_old_name():
    policy = module("inputs.patience").Patience(minutes=1)
    settings = module("pretraining.recipe").DataSettings()
    corpus = module("pretraining.corpus").DatasetCorpus(settings, "en", patience=policy)
    assert corpus.patience is corpus.retry_policy is policy


@pytest.mark.slow
def test_every_entry_of_the_tables_leads_somewhere():
    assert all(module(old) for old in MOVED_MODULES)
    assert [(old, name) for old in MOVED_NAMES for name in MOVED_NAMES[old] if not hasattr(module(old), name)] == []
    for path, renamed in RENAMED_ARGUMENTS.items():
        old, _, name = path.rpartition(".")
        assert inspect.signature(getattr(module(old), name)).parameters.keys() >= renamed.keys()
