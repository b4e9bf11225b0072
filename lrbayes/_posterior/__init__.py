"""The record of a fit, and the cells, scores, clusters, summaries and diagnostics that are made from it."""
