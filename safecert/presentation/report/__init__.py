"""`report.html`, with its formulas and its explorer."""
