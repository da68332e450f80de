"""The release of gnce."""

VERSION = "0.2.0"
