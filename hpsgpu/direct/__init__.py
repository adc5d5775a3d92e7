"""The Hierarchical Poincare-Steklov direct solver."""
