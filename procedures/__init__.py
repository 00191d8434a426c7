"""One file per measurement. Each acquires records through the bench's roles, then analyzes them."""
