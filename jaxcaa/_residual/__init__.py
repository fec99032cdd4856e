"""The user's own residual, in place of `F(x) - x`."""
