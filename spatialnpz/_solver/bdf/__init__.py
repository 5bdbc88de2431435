"""BDF of order 1 to 5 (Byrne and Hindmarsh 1975), for stiff models and states that slide along a switch."""
