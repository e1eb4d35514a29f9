"""What exists only to make the compiler fast: array idioms, the sampler, platform choices. Private."""
