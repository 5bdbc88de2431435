"""Starting values that come from xarray: labelled arrays, and earlier runs."""
