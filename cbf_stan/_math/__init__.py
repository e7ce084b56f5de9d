"""Mathematics on plain arrays. Nothing here imports pandas or Stan, or reads or writes a file."""
