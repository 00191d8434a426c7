"""The simulated bench: a strict twin of each instrument, and one circuit behind them."""
