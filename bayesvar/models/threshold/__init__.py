"""Threshold and structural-break threshold VARs (Galvão 2002)."""
