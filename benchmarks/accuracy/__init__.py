"""Accuracy on real data, with gaps and dead nodes, and at the sparse limit."""
