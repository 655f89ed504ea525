"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class SpanF1(TextMetric, evaluate.Metric):
    """Span F1, for NER."""

    metric_name = "span_f1"
