"""One algorithm a file, close to its paper: arrays in, arrays out."""
