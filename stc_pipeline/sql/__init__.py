"""The SQL models: finding, running and testing them."""
