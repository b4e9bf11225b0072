"""Dask DataFrames, whose rows stay on the workers."""
