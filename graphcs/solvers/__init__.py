"""Recovery from the graph alone, with each method beside its kernel."""
