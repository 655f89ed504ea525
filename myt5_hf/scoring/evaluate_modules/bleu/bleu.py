"""A module for `evaluate.load`; the metric itself is in `myt5_hf.scoring.metrics`."""

import evaluate

from myt5_hf.scoring.evaluate_modules import TextMetric


class Bleu(TextMetric, evaluate.Metric):
    """BLEU, for translation."""

    metric_name = "bleu"
