"""The release of gnce."""

VERSION = "0.1.0"
