"""Shocks and what follows from them, written once for every model."""
