"""Models with a binary equation: ProbVAR, the QR-VAR and the direct probit."""
