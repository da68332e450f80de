"""The training of RDF2Vec vectors and of the networks. Estimating needs none of it.

- `walks` makes random walks, and `rdf2vec` trains vectors on them with gensim.
- `network` is the graph neural network for basic graph patterns. `batches` feeds it and takes a step of gradient
  descent, and `vectors` has what it reads of each term.
- `whole_network` is the small network for whole queries, and `whole_examples` its training data. `whole_calibration`
  sizes their intervals.
- `launching` starts `ray_driver` in a process of its own, which runs `loop` on each Ray Train worker.
  `ray_internals` has every use of Ray's private names.
"""
