"""Clustering after multiple imputation."""
