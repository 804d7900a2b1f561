"""Local sums with learned weights, and the Wiener estimate that decodes them."""
