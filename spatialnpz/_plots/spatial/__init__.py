"""Pictures that only a domain has."""
