"""From raw sensors to channels: regimes, baselines, smoothing and fusion."""
