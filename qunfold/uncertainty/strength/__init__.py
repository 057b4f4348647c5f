"""Choosing the strength of regularisation, from uncertainties alone and so blind."""
