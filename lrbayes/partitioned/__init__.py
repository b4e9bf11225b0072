"""Dask DataFrames, whose rows stay on the workers. Internal: use `lrbayes.fit`."""
