"""What a head makes of samples: plain answers, and an evaluation with its text, JSON and HTML."""
