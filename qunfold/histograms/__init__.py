"""Histograms as typed values: their bins, their contents, and how those fluctuate."""
