"""Descriptions of priors. They hold no data; a model turns them into arrays when it is fitted."""

from bayesvar.priors.conjugate import Flat, Minnesota, NormalInverseWishart
from bayesvar.priors.hierarchical import FixedHierarchy, Hierarchical, he_diffuse, he_litterman
from bayesvar.priors.probit import Probit

__all__ = [
    "FixedHierarchy",
    "Flat",
    "Hierarchical",
    "Minnesota",
    "NormalInverseWishart",
    "Probit",
    "he_diffuse",
    "he_litterman",
]
