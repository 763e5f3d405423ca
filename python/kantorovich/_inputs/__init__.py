"""From anything matrix-like or vector-like to arrays that the core can borrow, and its set-up."""
