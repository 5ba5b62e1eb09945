"""From populations to Δθ and the squeezing in dB."""
