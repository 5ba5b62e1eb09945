"""From a table, or the variables of a file, to the reference of each shot."""
