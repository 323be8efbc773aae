"""One trial: its loop, its alive mask, its certificate and its average."""
