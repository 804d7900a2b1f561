"""How signals move from one instant to the next."""
