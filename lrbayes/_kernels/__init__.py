"""Numerical routines over plain arrays, most of them compiled."""
