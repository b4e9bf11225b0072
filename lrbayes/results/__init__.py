"""What is made from the draws. Internal: use the names that `lrbayes` exports."""
