"""Road speeds from GPS traces."""
