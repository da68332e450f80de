"""SumRDF (Stefanoni, Motik and Kostylev): the mean count over all graphs that have the same summary."""
