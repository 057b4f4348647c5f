"""The budget and its sources, the ensemble of truths, the bounds, and the choice of strength."""
