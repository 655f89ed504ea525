"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class ExactMatch(TextMetric, evaluate.Metric):
    """Exact match, for semantic parsing."""

    metric_name = "exact_match"
