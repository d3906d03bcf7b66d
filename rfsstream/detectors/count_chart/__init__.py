"""The `count-chart` detector: control charts for correlated, overdispersed counts."""

from rfsstream.detectors.count_chart.detector import CountChart

__all__ = ["CountChart"]
