"""What the commands share: measuring time, work and memory, options, and output."""
