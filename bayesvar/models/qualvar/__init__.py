"""The Qual VAR of Dueker (2005): a VAR with a latent variable whose class is observed."""
