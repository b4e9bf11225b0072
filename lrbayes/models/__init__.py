"""Specifications, priors and PyMC graphs. Internal: use the names that `lrbayes` exports."""
