"""One self-contained page for a fit or a backtest."""
