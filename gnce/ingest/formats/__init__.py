"""One reader for each format of graph files."""
