"""What a compiled solve does under JAX's transforms, and between its loop and the host."""
