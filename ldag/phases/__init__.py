"""Which starts are tried, and which of the stationary states that they lead to wins."""
