"""The HTTP service behind `gnce serve`."""
