"""What controls a run: its options, and the reasons for it to end."""
