"""The Jacobian at a point, in coordinates of the tangent space, and the model that it gives."""
