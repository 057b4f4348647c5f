"""The truths that describe the data: a posterior, which the non-closure is averaged over."""
