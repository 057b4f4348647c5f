"""What every unfolding checks and warns of: its inputs, its fit and what its errors assume."""
