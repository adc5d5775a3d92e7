"""Where the points are: Chebyshev calculus, grids, coordinates, holes, and values by leaf."""
