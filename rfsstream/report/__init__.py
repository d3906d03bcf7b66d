"""The HTML report: one page that works offline."""

from rfsstream.report.page import Report

__all__ = ["Report"]
