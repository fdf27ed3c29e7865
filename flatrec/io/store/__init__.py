"""What flatrec writes: whole or not at all, stamped, and by one run at a time."""
