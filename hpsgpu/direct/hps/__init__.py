"""The Hierarchical Poincaré-Steklov solver: invert each leaf, then merge boxes up a tree."""
