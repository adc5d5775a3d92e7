"""Inverts a discrete linear system. It knows arrays, leaves and shared faces, and no function."""
