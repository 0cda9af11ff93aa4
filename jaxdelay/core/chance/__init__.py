"""Random numbers that a step draws as it needs them."""
