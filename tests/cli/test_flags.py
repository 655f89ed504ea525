"""One field gives a setting its flag, its help, its keyword argument and its check."""

import inspect
from argparse import ArgumentParser
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Literal

import pytest

import myt5_hf
from myt5_hf.cli.flags import add_flags, given
from myt5_hf.cli.main import main
from myt5_hf.jobs.shared import FromHub
from myt5_hf.settings import NO_FLAG, Count, Flag, job


@dataclass(frozen=True, kw_only=True)
class Greet(FromHub):
    name: Annotated[str, Flag("name")]
    """Whom to greet.

    Only Python shows this.
    """
    times: Count = 2
    """How often, at 100%."""
    tone: Literal["warm", "cold"] | None = None
    """The tone."""
    also: Sequence[str] = ()
    """Another name."""
    loud: bool = False
    """Shout."""
    secret: Annotated[int, NO_FLAG] = 0
    """A number."""


@job(Greet)
def greet(settings: Greet) -> Greet:
    """Greets."""
    return settings


def test_flags_give_the_function_their_values_as_they_are():
    parser = ArgumentParser()
    add_flags(parser, Greet)
    args = parser.parse_args(["--loud", "[1] {a}", "--also", "x", "--also", "null", "--revision", "v2"])
    assert greet(**given(args, Greet)) == Greet(name="[1] {a}", also=["x", "null"], loud=True, hub={"revision": "v2"})
    help_text = " ".join(parser.format_help().split())
    assert "How often, at 100%. Default: 2." in help_text and "Another name. May be repeated." in help_text
    assert "Python" not in help_text and "secret" not in help_text


def test_the_function_shows_its_arguments():
    assert inspect.signature(greet).parameters["times"].default == 2
    assert "    name: Whom to greet. Only Python shows this.\n" in greet.__doc__


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"times": 0}, "times must be a whole number above 0, not 0"),
        ({"times": "2"}, "times must be a whole number"),
        ({"tone": "hot"}, "tone must be warm or cold, not 'hot'"),
        ({"time": 2}, "unexpected argument 'time'"),
        ({"hub": {"revison": "v2"}}, "unexpected argument 'revison'"),
    ],
)
def test_the_function_checks_its_arguments(settings, cause):
    with pytest.raises(myt5_hf.MyT5Error, match=cause):
        greet(name="Ada", **settings)


def test_infill_offers_only_what_it_honours(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["infill", "--help"])
    offered = capsys.readouterr().out
    assert "--num-beams" in offered and not [flag for flag in ("--stop", "--ban", "--chunk") if flag in offered]
