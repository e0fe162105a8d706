"""GPS records: reading, normalising and rejecting them."""
