"""Reading graphs: all that needs no Spark. `gnce.pipeline.reading` runs it in parallel.

A graph goes through these modules in order:

- `sources`, `listing`: the files, tables and URLs that the user's names stand for.
- `fetching`, `endpoint`, `archives`: downloading and unpacking them into local files.
- `detection`: a file's format.
- `preparing`: converting it to lines that can be parsed independently.
- `splits`, `lines`: cutting those into the work of one task each, and reading it.
- `formats`: parsing lines into triples.
- `reports`: counting the lines that were rejected, and telling the user.

`previews` takes the start of each source through the same steps.
"""
