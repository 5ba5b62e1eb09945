"""From camera frames to superpixels."""
