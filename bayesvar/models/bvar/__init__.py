"""The Bayesian VAR with a conjugate prior, whose pieces the Qual VAR uses too."""
