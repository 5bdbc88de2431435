"""The discretisations of space, one in each folder."""
