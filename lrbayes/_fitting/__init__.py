"""From a model and a table to the record of a fit."""
