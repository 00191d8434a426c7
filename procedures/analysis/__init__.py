"""Pure numpy on arrays: no instruments, no files."""
