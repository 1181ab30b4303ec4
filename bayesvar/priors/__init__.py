"""Descriptions of priors. They hold no data; a model turns them into arrays when it is fitted."""

from bayesvar.priors.conjugate import Flat, Minnesota, NormalInverseWishart

__all__ = ["Flat", "Minnesota", "NormalInverseWishart"]
