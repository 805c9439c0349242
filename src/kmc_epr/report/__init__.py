"""What a reader gets of a summary: the verdict in words, the figures and the page."""
