"""Models of why cells are missing."""
