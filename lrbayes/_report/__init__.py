"""A fit's report: one HTML page that needs no other file and runs no script."""

from lrbayes._report.methods import methods_paragraph
from lrbayes._report.page import write_report

__all__ = ["methods_paragraph", "write_report"]
