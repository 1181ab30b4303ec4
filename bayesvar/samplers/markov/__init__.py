"""The Gibbs sampler of a VAR whose hidden regimes recur."""
