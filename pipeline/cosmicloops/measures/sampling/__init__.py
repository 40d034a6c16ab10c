"""The ways of sampling a family: directly, as the paper does, or guided towards stable loops."""
