"""Build a graph's summary of colours, within a limit of bytes. It follows from the index and the limit alone.

passes       the distributed passes over the graph
byte_budget  how the limit is shared among the summary's files
source       the graph and the vectors that a model gets, with or without a summary
"""
