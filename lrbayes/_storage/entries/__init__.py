"""The entries of the schema, by subject."""
