"""The stored past, and the delays and stages that read it."""
