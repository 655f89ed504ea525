"""A module for `evaluate.load`; the metric itself is in `myt5_hf.finetuning.scoring`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class SpanF1(TextMetric, evaluate.Metric):
    metric_name = "span_f1"
