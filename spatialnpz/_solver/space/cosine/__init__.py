"""Fields as cosine series, in which diffusion is diagonal."""
