"""The one door: tables become arrays in node order, and results get their labels."""
