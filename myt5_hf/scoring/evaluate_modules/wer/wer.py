"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class Wer(TextMetric, evaluate.Metric):
    """The word error rate, or over phones the phone error rate."""

    metric_name = "wer"
