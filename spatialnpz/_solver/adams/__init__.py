"""The exponential Adams method, for rates that are not stiff."""
