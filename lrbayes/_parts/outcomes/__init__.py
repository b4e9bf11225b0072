"""The analysis as a factor of the joint model."""
