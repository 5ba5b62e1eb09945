"""From superpixel counts to one weight for each."""
