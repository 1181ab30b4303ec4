"""Moves, draws and linear algebra that any kernel may use."""
