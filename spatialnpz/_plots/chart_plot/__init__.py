"""The plots of `chart`."""

from .plane import frequencies, growth_rate, regions

KINDS = {"regions": regions, "growth": growth_rate, "frequencies": frequencies}
