"""What is kept: stores, and the summary that is built from them."""
