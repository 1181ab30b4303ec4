"""The change-point VAR's sampler.

Arrays always hold as many regimes as the cap allows. Those beyond the sample have no rows, so they
cost nothing in the likelihood, are drawn from the meta-distribution, and serve as the future
regimes of a forecast; and one compiled kernel serves every number of regimes.
"""
