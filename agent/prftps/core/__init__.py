"""PrFTPS with no sockets, clock or files: frames in, frames and results out."""
