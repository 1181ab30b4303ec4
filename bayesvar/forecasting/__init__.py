"""Paths of any model, as functions of its `Dynamics`: simulated, conditioned and filtered."""
