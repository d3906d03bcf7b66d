"""From bytes to a batch of columns, and the validation that decides which rows are refused."""
