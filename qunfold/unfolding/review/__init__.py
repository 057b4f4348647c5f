"""`review`: the checks that a committee asks of an unfolding, each with its verdict."""
