"""The first stage: a file or a frame becomes a `Source` of raw cells."""
