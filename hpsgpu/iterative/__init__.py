"""One accelerated iteration, over a residual and anything with a solve."""
