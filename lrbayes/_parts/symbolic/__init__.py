"""Pieces of PyMC graphs that several parts share. Importing a module of this package loads PyMC."""
