"""What is taken off the data before they are unfolded: backgrounds and fakes."""
