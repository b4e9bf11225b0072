"""Choosing the columns' kinds and the models, for `lb.impute`."""
