"""One file for each source of uncertainty. `uncertainty/budget.py` lists them."""
