"""One algorithm a file, close to its paper. Each gives a value and its error, and never retries."""
