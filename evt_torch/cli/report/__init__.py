"""What `evt-torch evaluate` prints and draws."""
