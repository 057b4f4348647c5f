"""The sources of uncertainty, a file for each kind. `uncertainty/budget.py` lists them."""
