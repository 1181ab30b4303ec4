"""What a fitted model gives back: fits, forecasts, diagnostics and files."""
