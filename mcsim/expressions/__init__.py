"""Text and traced Python functions become one graph, which compiles to a tape."""
