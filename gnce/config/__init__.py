"""The settings, and what every layer shares with them.

- `settings`: every setting, checked by pydantic. docs/settings.md explains each.
- `overrides`: from a TOML file and `--set` flags to settings.
- `limits`, `prefixes`, `baselines`: the parts that estimating needs, which must load without pydantic.
- `logs`, `version`: where messages go, and the release's number.
"""
