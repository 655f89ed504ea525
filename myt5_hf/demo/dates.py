"""Fine-tunes `myt5-mini` to turn dates in several languages into ISO dates."""

import logging
import random
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import date, timedelta
from typing import Any

from myt5_hf.api.evaluating import evaluate
from myt5_hf.api.training import finetune
from myt5_hf.diagnostics import logger
from myt5_hf.hub.locations import MINI
from myt5_hf.model.loading import quiet_transformers

# Model-written: how each language writes a date, and its months in the form that a date needs.
FORMS = {
    "en": (
        "{month} {day}, {year}",
        "January February March April May June July August September October November December",
    ),
    "es": (
        "{day} de {month} de {year}",
        "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
    ),
    "ru": (
        "{day} {month} {year} г.",
        "января февраля марта апреля мая июня июля августа сентября октября ноября декабря",
    ),
    "hi": ("{day} {month} {year}", "जनवरी फ़रवरी मार्च अप्रैल मई जून जुलाई अगस्त सितंबर अक्टूबर नवंबर दिसंबर"),
    "ja": ("{year}年{month}月{day}日", "1 2 3 4 5 6 7 8 9 10 11 12"),
}
STEPS = 200
UNSEEN_DATES = 100
_DRAWN_DATES = 4000
_VALIDATION_SHARE = 0.01
_FIRST_DAY = date(1990, 1, 1)
_DAYS = 40 * 365
_SETTINGS = {"optimiser.warmup_steps": 10, "run.log_every_steps": 25}


@quiet_transformers()
def learn_dates(steps: int = STEPS) -> dict[str, Any]:
    """Trains the model, and tests it on dates that it has not seen in any language."""
    offsets = random.Random(0).sample(range(_DAYS), _DRAWN_DATES)
    days = [_FIRST_DAY + timedelta(offset) for offset in offsets]
    unseen = examples(days[:UNSEEN_DATES])
    started = time.perf_counter()
    with tempfile.TemporaryDirectory() as trained:
        finetune(
            MINI,
            examples(days[UNSEEN_DATES:]),
            output=trained,
            task="semantic_parsing",  # the one task that is scored by exact match
            max_steps=steps,
            settings=_SETTINGS,
            validation_share=_VALIDATION_SHARE,
        )
        with _quietly():
            result = evaluate(trained, unseen, generation={"max_new_tokens": 16})

    (outputs,) = result.predictions.values()
    rows = []
    # Each language has `UNSEEN_DATES` examples, so this stride shows another date for each.
    for index in range(0, len(unseen), UNSEEN_DATES + 1):
        text, target = unseen[index]
        rows.append({"output": outputs[index], "right": outputs[index] == target, "input": text})
    return {
        "steps": steps,
        "unseen_inputs": len(unseen),
        "seconds": time.perf_counter() - started,
        "right_pct": result.score,
        "examples": rows,
    }


def examples(days: list[date]) -> list[tuple[str, str]]:
    """Writes each day in each language, and pairs it with its ISO date."""
    pairs = []
    for form, months in FORMS.values():
        month_names = months.split()
        for day in days:
            text = form.format(day=day.day, month=month_names[day.month - 1], year=day.year)
            pairs.append((text, day.isoformat()))
    return pairs


@contextmanager
def _quietly() -> Iterator[None]:
    """Hides a second summary and a second progress bar."""
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)
