"""The experiments' masks, baselines, scores and plots: frames and arrays in and out."""
