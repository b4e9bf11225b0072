"""Evidence that the inference is right and fast. Run a study as ``python -m inference.<name>``."""
