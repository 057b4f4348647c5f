"""The uncertainty budget: one list of sources, over an estimator that is dense or sparse."""
