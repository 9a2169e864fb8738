"""Methods that propose steps from a point at which the ordinary steps have stopped or slowed."""
