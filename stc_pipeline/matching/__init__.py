"""Records onto segments, and the paths between them."""
