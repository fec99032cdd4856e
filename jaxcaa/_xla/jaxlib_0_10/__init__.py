"""What only jaxlib 0.10.2 needs. It goes when support for that release does."""

# From this many elements on, a reduction goes to a library.
LIBRARY_SIZE = 4096
