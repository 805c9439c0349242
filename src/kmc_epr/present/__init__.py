"""What is made of a summary: advice, figures and the report."""
