"""Chebyshev polynomials, the grid, and the layout of its values by leaf."""
