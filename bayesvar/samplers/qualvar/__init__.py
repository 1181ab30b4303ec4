"""The Qual VAR's sampler, and its moves of the latent path."""
