"""How good forecasts are: rolling origins, scores, baselines and comparisons."""
