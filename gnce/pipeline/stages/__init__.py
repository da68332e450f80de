"""The pipeline's stages, in order. Each has a module here, with a class named like it: `walk` has `WalkStage`.

`STAGE_NAMES` lists them. The one other module, `active_learning`, is a part of the stage `train`.
"""

STAGE_NAMES = (
    "ingest",
    "encode",
    "statistics",
    "index",
    "sample",
    "label",
    "walk",
    "embed",
    "featurize",
    "train",
    "calibrate",
    "evaluate",
    "publish",
)
