"""The settings that shape results, and the policy that they give each key."""
