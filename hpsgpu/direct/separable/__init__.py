"""The separable solver: where `L` is a sum of 1D operators, diagonalize each once."""
