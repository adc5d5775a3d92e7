"""The equations on leaves: coefficients, walls, residual and linearization. Nothing is inverted."""
