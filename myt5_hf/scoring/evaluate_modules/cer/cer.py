"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class Cer(TextMetric, evaluate.Metric):
    """The character error rate, for correction and transliteration."""

    metric_name = "cer"
