"""The user sees the summary, one progress bar, a line at each validation, and nothing else."""

import logging
import re
import warnings

import pytest
from samples import LEARNED
from transformers.utils import logging as transformers_logging

import myt5_hf

pytestmark = pytest.mark.slow


@pytest.fixture
def finetune(checkpoint, tmp_path, capfd, caplog, monkeypatch):
    """Fine-tunes from Python, with transformers' bars on. It returns what was printed."""
    monkeypatch.setattr(transformers_logging, "_tqdm_active", True)
    monkeypatch.setattr(logging.getLogger("transformers"), "propagate", True)

    def run(**options):
        pairs = list(LEARNED.items())
        settings = {"batch_size": 3, "run.validate_every_steps": 1, "run.log_every_steps": 1}
        data = {"train": pairs, "validation": pairs}
        capfd.readouterr()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FutureWarning)
            myt5_hf.finetune(checkpoint, data, output=tmp_path / "run", max_steps=3, settings=settings, **options)
        assert [str(warning.message) for warning in caught] == []
        assert [record.message for record in caplog.records if record.name.startswith("transformers")] == []
        printed = capfd.readouterr()
        assert printed.out == ""
        return printed.err

    return run


@pytest.mark.parametrize("lora", [False, True])
def test_one_bar_and_a_line_at_each_validation(finetune, lora):
    lines = [line for line in finetune(lora=lora).splitlines() if line.strip()]
    assert lines[0].startswith("train: 3 examples")
    first_bar = next(index for index, line in enumerate(lines) if "%|" in line)
    assert lines[first_bar - 2].startswith("plan: 3 steps")
    others = [line for line in lines[first_bar:] if not line.startswith("fine-tuning: ")]
    assert len(others) == 3
    for step, line in enumerate(others, 1):
        figures = r"training loss \d\.\d+, validation loss \d\.\d+, chrf \d+\.\d+(, best so far)?"
        assert re.fullmatch(rf"step {step} \(epoch {step}\.00\): {figures}", line)
    assert transformers_logging.set_tqdm_hook(None) is None
    assert not logging.getLogger("transformers.trainer").filters


def test_silencing_the_logger_silences_it_all(finetune, caplog):
    caplog.set_level(logging.WARNING, "myt5_hf")
    assert finetune() == ""
    assert finetune(resume=True) == ""
