"""Tables in and out. Internal: use the names that `lrbayes` exports."""
