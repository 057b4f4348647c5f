"""What a truth may look like, and what the data then say of it. Arrays in, moments out."""
