"""Recursive out-of-sample forecasts, and what can be learnt from them."""
