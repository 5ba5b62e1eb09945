"""What each shot should show, and how far it is from that."""
