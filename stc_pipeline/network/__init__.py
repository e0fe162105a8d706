"""Roads: reading them, routing on them, and finding which lie upstream of which."""
