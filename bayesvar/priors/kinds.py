"""The types of prior that each kind of model takes."""

from bayesvar.priors.conjugate import Flat, Minnesota, NormalInverseWishart
from bayesvar.priors.hierarchical import FixedHierarchy, HeLitterman, Hierarchical
from bayesvar.priors.probit import Probit

Conjugate = Minnesota | NormalInverseWishart | Flat
RegimePrior = Hierarchical | FixedHierarchy | HeLitterman
Prior = Conjugate | RegimePrior | Probit
