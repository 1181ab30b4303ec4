"""The change-point VAR with conjugate regimes, whose posterior is a finite sum.

Every segment's evidence has a closed form, dynamic programming adds up the partitions, and the
hyperparameters are on a grid. Its rows, edges and regimes are laid out as the hierarchy's are.
"""
