"""The report on a fit, imputations or a trial: one HTML page that needs no other file and runs no script."""

from lrbayes._report.imputations import write_imputations_report
from lrbayes._report.methods import methods_paragraph
from lrbayes._report.single_fit import write_report
from lrbayes._report.trial import write_trial_report
from lrbayes._report.trial_words import TrialOptions

__all__ = ["TrialOptions", "methods_paragraph", "write_imputations_report", "write_report", "write_trial_report"]
