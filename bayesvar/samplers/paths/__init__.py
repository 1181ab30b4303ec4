"""The sampler of a VAR in which whole paths are hidden: a latent variable's, and slow series'."""
