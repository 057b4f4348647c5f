"""IBU and inversion past the width at which every pair of states can have a covariance."""
