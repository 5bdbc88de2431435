"""The graph of an expression: parsed, differentiated, emitted and typeset."""
