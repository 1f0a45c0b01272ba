"""Whether this machine's default device gives right answers, and how fast."""
