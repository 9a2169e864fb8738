"""The direction H: a tangent component, and a normal one around it."""
