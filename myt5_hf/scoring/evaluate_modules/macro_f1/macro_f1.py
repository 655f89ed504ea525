"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class MacroF1(TextMetric, evaluate.Metric):
    """The mean F1 of the labels, for classification."""

    metric_name = "macro_f1"
