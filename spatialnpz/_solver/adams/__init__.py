"""The exponential Adams method of order 2 to 13 (Shampine and Gordon 1975), for non-stiff models."""
