"""The version of the file format, and the words of the `status` attribute."""

FORMAT_VERSION = 1
COMPLETE = "complete"
RUNNING = "running"
INTERRUPTED = "interrupted"
FAILED = "failed: "  # followed by the reason
