"""The report on a fit or on imputations: one HTML page that needs no other file and runs no script."""

from lrbayes._report.imputations import write_imputations_report
from lrbayes._report.methods import methods_paragraph
from lrbayes._report.single_fit import write_report

__all__ = ["methods_paragraph", "write_imputations_report", "write_report"]
