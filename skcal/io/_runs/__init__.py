"""From the files of a run to a lazy stack of its frames."""
