"""The settings, and the overrides with which users change them."""
