"""Analyses of completed tables. Internal: use the names that `lrbayes` exports."""
