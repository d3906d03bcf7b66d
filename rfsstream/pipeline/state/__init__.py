"""What is remembered: the model, its stored form, the migrations, and the cache over a store."""
