"""Methods that propose steps from a point at which the loop has stopped or slowed."""
