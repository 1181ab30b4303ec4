"""The Gibbs sampler of a conjugate VAR with gaps or weighted rows."""
