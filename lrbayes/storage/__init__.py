"""Saved fits. Internal: use `Fit.save` and `lrbayes.load`."""
