"""Covariance families: how the parameters make each cluster's Gaussian."""
