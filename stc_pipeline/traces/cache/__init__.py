"""Each trace file parsed once, and each day read from that."""
