"""The pictures of `steady`."""

from .steady_plot import one_state

KINDS = {"profiles": one_state}
