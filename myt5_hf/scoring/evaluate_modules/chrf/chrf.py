"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class ChrF(TextMetric, evaluate.Metric):
    """chrF, for translation and pairs."""

    metric_name = "chrf"
