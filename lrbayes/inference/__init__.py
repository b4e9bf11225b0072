"""Engines, which see arrays only. Internal: use `lrbayes.fit`."""
