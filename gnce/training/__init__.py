"""RDF2Vec with gensim, the TPN network, and its training with Ray Train."""
