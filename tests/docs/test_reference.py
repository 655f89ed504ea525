import ast
import doctest
import inspect
import re
import runpy
from types import SimpleNamespace

import pytest
from samples import ROOT

import myt5_hf
from myt5_hf.cli.main import JOBS, build_parser, main
from myt5_hf.cli.options import RECIPES, settings_of

maker = SimpleNamespace(**runpy.run_path(str(ROOT / "docs/make_reference.py")))


@pytest.fixture(scope="module")
def example_folder(tmp_path_factory, maps_file):
    folder = tmp_path_factory.mktemp("examples")
    main(["init", str(folder / "myt5-small"), "--size", "tiny", "--byte-maps", maps_file])
    pairs = [("one", "un"), ("two", "deux"), ("three", "trois")]
    myt5_hf.finetune(folder / "myt5-small", pairs, output=folder / "tuned", recipe="tiny", max_steps=60)
    return folder


@pytest.mark.parametrize("name", myt5_hf.__all__)
@pytest.mark.slow
def test_each_export_has_types_its_arguments_and_an_example_that_runs(name, example_folder, monkeypatch):
    monkeypatch.chdir(example_folder)
    value = getattr(myt5_hf, name)
    parameters, (_, meanings, example) = maker.parameters(value), maker.docstring_parts(value)
    assert [key.lstrip("*") for key in parameters] == list(meanings)
    returns = ast.unparse(maker.definition(value).returns) if inspect.isfunction(value) else ""
    assert not re.search(r"\bAny\b", f"{parameters} {returns}")
    names = {"myt5_hf": myt5_hf, "model": myt5_hf.load_model("tuned")}
    names["tokenizer"] = myt5_hf.MyT5Tokenizer.from_pretrained("tuned")
    report = []
    test = doctest.DocTestParser().get_doctest(example, names, name, None, 0)
    failed, tried = doctest.DocTestRunner(verbose=False).run(test, out=report.append)
    assert tried and not failed, "".join(report)


def test_the_reference_is_current():
    assert maker.PAGE.read_text(encoding="utf-8") == maker.reference(), "run docs/make_reference.py"


def test_every_argument_and_setting_is_explained(capsys):
    commands = list(maker.commands(build_parser()))
    assert [(name, action.dest) for name, _, actions in commands for action in actions if not action.help] == []
    assert [setting.key for kind in RECIPES for setting in settings_of(kind) if not setting.meaning] == []
    flags = {name: {action.dest for action in actions} for name, _, actions in commands}
    assert all("list_settings" in found for found in flags.values() if "recipe" in found)
    for words, expected in (
        (["pretrain", "--list-settings"], "z_loss: 0.0001\n"),
        (["--help"], f"{[*JOBS][1]}:\n  pull"),
    ):
        with pytest.raises(SystemExit, match="0"):
            main(words)
        assert expected in capsys.readouterr().out


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
        return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

    broken = []
    for page in (
        page
        for folder in ("", "docs/", "docs/*/", "evaluation/", "model_cards/")
        for page in ROOT.glob(f"{folder}*.md")
    ):
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8")):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []
