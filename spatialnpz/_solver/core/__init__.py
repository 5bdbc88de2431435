"""The time loop, and all else that every method and every grid share."""
