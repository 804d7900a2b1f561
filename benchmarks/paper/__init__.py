"""The experiments of Valsesia, Fracastoro and Magli, redrawn."""
