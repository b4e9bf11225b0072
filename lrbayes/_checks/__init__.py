"""Checks of a model against its table, and of a table's holes."""
