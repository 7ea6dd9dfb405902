"""Price files as providers deliver them. `detect` says what a file is, and `rows` reads it."""
