"""Specifications of models, and their resolution against a table into parts."""
