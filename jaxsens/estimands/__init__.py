"""One file for each question: what is asked, the computation, and the table."""
