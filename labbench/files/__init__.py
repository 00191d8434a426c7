"""The files that users write: bench, chip, limit and plan files. Text with units is parsed here, once."""
