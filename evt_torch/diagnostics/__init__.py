"""What a fitted head says about itself: its summary, its accuracy, and the reasons for a score."""
