"""Text, numbers, labels and keys, as people store them."""
