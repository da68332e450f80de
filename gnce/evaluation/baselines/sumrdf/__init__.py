"""SumRDF (Stefanoni, Motik and Kostylev): the mean count over all graphs that have the same summary.

summary      nodes in buckets, and the number of triples between each two
matching     a query's matches in the summary, and the baseline `SumRdf`
expectation  the expected number of solutions that one match stands for
"""
