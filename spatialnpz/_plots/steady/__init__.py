"""The pictures of `steady`."""

from .profiles import one_state

KINDS = {"profiles": one_state}
