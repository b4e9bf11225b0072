"""Covariates: their regression, and the model of those that are categories."""
