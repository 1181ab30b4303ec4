"""The sampler of the hierarchical change-point VAR.

Arrays always hold as many regimes as the cap allows. Those beyond the sample have no rows, so they
are drawn from the meta-distribution and serve as the future regimes of a forecast; and one compiled
kernel serves every number of regimes, and moves between them.

A regime's coefficients are ``mean + mean_root @ u + spread_root @ z``. With B0 integrated out the
rows ``z`` are matrix-t, which is also what a small covariance ``W`` *between* regimes would give.
The chain holds ``W``, because a draw of B0 remembers each regime's direction and so pins its dates.
"""
