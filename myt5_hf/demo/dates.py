"""Trains the tiny model from nothing to turn dates in several languages into ISO dates."""

import random
import tempfile
import time
from datetime import date, timedelta
from pathlib import Path
from typing import Any

from myt5_hf.api.scores import evaluate
from myt5_hf.api.training import finetune
from myt5_hf.codec.codec import load_codec
from myt5_hf.model.creating import save_untrained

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
STEPS, UNSEEN_DATES = 1100, 100
_FIRST, _DAYS = date(1990, 1, 1), 40 * 365


def examples(days: list[date]) -> list[tuple[str, str]]:
    return [
        (form.format(day=day.day, month=months.split()[day.month - 1], year=day.year), day.isoformat())
        for form, months in FORMS.values()
        for day in days
    ]


def learn_dates(steps: int = STEPS) -> dict[str, Any]:
    """The dates that it is tested on were not seen in any language."""
    days = [_FIRST + timedelta(count) for count in random.Random(0).sample(range(_DAYS), 4000)]
    unseen, started = examples(days[:UNSEEN_DATES]), time.perf_counter()
    settings = {"batch_size": 32, "run.micro_batch_size": 32, "run.log_every_steps": 250}
    with tempfile.TemporaryDirectory() as folder:
        start, trained = Path(folder, "start"), Path(folder, "trained")
        save_untrained(start, "tiny", load_codec(), seed=0)
        # Of the tasks, semantic parsing is the one that is scored by exact match.
        options: dict[str, Any] = {"task": "semantic_parsing", "recipe": "tiny", "settings": settings}
        finetune(start, examples(days[UNSEEN_DATES:]), output=trained, max_steps=steps, **options)
        result = evaluate(trained, unseen, generation={"max_new_tokens": 16})
    (outputs,) = result.predictions.values()
    shown = list(zip(unseen, outputs, strict=True))[:: UNSEEN_DATES + 1]  # another date for each language
    rows = [{"output": output, "right": output == target, "input": text} for (text, target), output in shown]
    counts = {"steps": steps, "unseen_inputs": len(unseen), "seconds": time.perf_counter() - started}
    return {**counts, "right_pct": result.score, "examples": rows}
