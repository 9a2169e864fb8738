"""Manifolds that pymanopt lacks."""
