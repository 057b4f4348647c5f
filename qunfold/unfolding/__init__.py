"""`unfold` and its relatives: the result, its diagnostics, tests of a model, and expectations."""
