"""Adapt a ByT5 or MyT5 checkpoint to another inventory by pretraining it further."""

from argparse import ArgumentParser

from myt5_hf.cli.pretrain import add_job, run
from myt5_hf.jobs.training import Adapt

__all__ = ["add_arguments", "run"]


def add_arguments(parser: ArgumentParser) -> None:
    """Adds the command's flags."""
    add_job(parser, Adapt)
