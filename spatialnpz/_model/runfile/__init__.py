"""From the text of a run file to a checked problem."""
