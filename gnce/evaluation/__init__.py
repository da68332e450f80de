"""Measuring estimators against true counts, and showing the results.

metrics     q-errors, their summary, and how numbers are printed
labelled    labelled workloads, and an estimator's answers to them
scoring     a model's scores on the pipeline's own examples
comparison  several estimators on the same queries
baselines   the other estimators
figures     plots of answers, comparisons and runs
report      the HTML report
tables      tables for a terminal
"""
