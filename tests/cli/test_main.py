import logging
import re
from argparse import _AppendAction, _SubParsersAction
from contextlib import suppress

import pytest
from samples import python

from myt5_hf.cli.main import build_parser, main
from myt5_hf.diagnostics import logger, progress_bar, show


def flags_of(parser):
    for action in parser._actions:
        if isinstance(action, _SubParsersAction):
            for command in action.choices.values():
                yield from flags_of(command)
        elif action.option_strings and action.nargs != 0:
            yield parser, action


@pytest.fixture
def pairs(tmp_path):
    path = tmp_path / "pairs.csv"
    path.write_text("input,target\none,un\ntwo,deux\n")
    return path


def test_no_flag_that_names_a_file_or_a_column_drops_a_value_in_silence(capsys):
    names_one = re.compile(
        r"--(.*-column|.*data|file|input|output|gold|predictions|flores|byte-maps|model|baseline|init-from|recipe|csv"
        r"|check|cache|cache-dir)"
    )
    warned = set()
    for parser, action in flags_of(build_parser()):
        flag = next(name for name in action.option_strings if name.startswith("--"))
        if names_one.fullmatch(flag) and not isinstance(action, _AppendAction):
            with suppress(SystemExit):  # other flags may be required
                assert str(getattr(parser.parse_args([flag, "first", flag, "second"]), action.dest)) == "second"
            assert f"warning: {flag} was given twice, as first and as second" in capsys.readouterr().err, parser.prog
            warned.add(flag)
    assert warned >= {"--data", "--output", "--model", "--input"}


def test_the_last_value_of_any_other_flag_wins_and_a_parser_can_be_used_again():
    parser = build_parser()
    words = ["finetune", "--task", "ner", "--task", "pairs", "--model", "m", "--model", "m", "--output", "o"]
    args = parser.parse_args([*words, "--data", "a", "--max-steps", "1", "--max-steps", "2"])
    assert (args.task, args.model, args.max_steps) == ("pairs", "m", 2)
    assert str(parser.parse_args([*words, "--data", "b"]).data) == "b"


def test_quiet_leaves_results_warnings_and_errors(cli, pairs):
    usual = cli("examples", pairs, "--task", "pairs")
    assert "2 examples" in usual.err
    for words in (["examples", "--quiet"], ["-q", "examples"]):
        quiet = cli(*words, pairs, "--task", "pairs")
        assert (quiet.out, quiet.err) == (usual.out, "")
    assert cli("examples", pairs, "--task", "pairs").err == usual.err
    damaged = pairs.with_suffix(".jsonl")
    damaged.write_text('{"input": "one", "target": "un"}\n{"input": "two"}\n')
    assert cli("examples", "-q", damaged, "--task", "pairs", "--skip-bad-records").err.startswith("myt5: warning: ")
    cli("examples", "-q", damaged, "--task", "pairs", fails="line 2")


def test_a_program_can_capture_the_messages(capsys, pairs):
    records = []
    handler = logging.Handler()
    handler.emit = records.append
    logging.getLogger("myt5_hf").addHandler(handler)
    try:
        assert main(["examples", str(pairs), "--task", "pairs"]) == 0
    finally:
        logger.removeHandler(handler)
    assert "2 examples" in records[0].getMessage()
    assert capsys.readouterr().err == ""


def test_a_silenced_logger_hides_summaries_and_progress_bars(capsys, caplog):
    caplog.set_level(logging.WARNING, "myt5_hf")
    show(["a summary"])
    assert list(progress_bar("ab")) == ["a", "b"]
    assert capsys.readouterr().err == ""


def test_a_program_that_prints_its_logs_gets_each_message_once():
    code = (
        "import logging, sys; sys.stderr = sys.stdout; logging.basicConfig(format='%(name)s: %(message)s')\n"
        "from myt5_hf.diagnostics import show; show(['100% read'])"
    )
    assert python(code) == "myt5_hf: 100% read"
