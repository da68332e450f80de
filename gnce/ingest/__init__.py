"""Graph files of any format, made into lines that Spark parses in parallel."""
