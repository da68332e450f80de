"""Load a model and estimate queries with it. Nothing here needs torch.

estimator        `Estimator`, the public interface
estimate         `Estimate`, and the check that every answer passes
budgets          checks a caller's budget, and turns time into work
model            an opened model, and its compiled answers
model_directory  the manifest and weights on disk; `vectors` has the terms' vectors
preset, presets  what each kind of model holds, sees and learns
graph_view       the graph as the presets' kernels take it
features         what the network reads of a basic graph pattern
forward          that network's forward pass
intervals        from a network's output to an interval, and the calibration of its width
answering        the kernels from a basic graph pattern to its answer
open_world       basic graph patterns with new entities
whole_answers    the answer to a whole query; `new_entities` handles its unknown terms
whole_model      from its sample to its estimate and interval; `whole_widths` has the widths that gnce ships
whole_network    the features and the network for whole queries
explain          a query's operators, each with its estimate
pyfunc           the model as MLflow loads it
"""
