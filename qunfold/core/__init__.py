"""What every step needs: errors, limits, files, linear algebra, bins and histograms."""
