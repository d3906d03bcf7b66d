"""From nominal −log p to a p-value that holds on the key's own history."""
