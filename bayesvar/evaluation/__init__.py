"""Judging models against each other."""
