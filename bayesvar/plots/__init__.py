"""Figures from pandas objects. Nothing here knows a model."""
