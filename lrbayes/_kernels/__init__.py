"""Numerical routines over plain arrays, most of them compiled.

Shapes are written with n rows, p columns, q factors and k clusters. A prime marks a transpose.
"""
