"""The sampler of ProbVAR, the QR-VAR and the direct probit."""
