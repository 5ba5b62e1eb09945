"""The transformers that turn frames into superpixels."""
