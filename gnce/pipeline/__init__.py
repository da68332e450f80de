"""The batch pipeline: `stages` lists the steps, and `running` runs those that are out of date."""
