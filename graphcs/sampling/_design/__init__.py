"""The algorithms behind the samplers. They see only arrays and canonical graphs."""
