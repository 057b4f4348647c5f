"""From the user's call to a result: its arguments are checked, and an estimator gets its budget."""
