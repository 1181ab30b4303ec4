"""The hierarchical change-point VAR of He (2009)."""
