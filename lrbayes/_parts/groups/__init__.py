"""Effects that the rows of a group share: random intercepts and slopes, and paths over time."""
