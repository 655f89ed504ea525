"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class TokenF1(TextMetric, evaluate.Metric):
    """Token F1, for QA."""

    metric_name = "token_f1"
