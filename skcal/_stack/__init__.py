"""Where pickles of format 3 look for the function that rebuilds binned panels."""
