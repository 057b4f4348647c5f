"""One module for each file format. `io/recognition.py` lists them."""
