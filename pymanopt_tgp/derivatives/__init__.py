"""Second derivatives: differences of gradients, Hessian products, and what is built on them."""
