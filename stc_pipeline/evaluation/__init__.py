"""The paper's experiments: masks, baselines and scores."""
