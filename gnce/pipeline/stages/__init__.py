"""The pipeline's stages, in order."""

from gnce.pipeline.stages import (
    calibrate,
    embed,
    encode,
    evaluate,
    featurize,
    index,
    ingest,
    label,
    publish,
    sample,
    statistics,
    train,
    walk,
)

STAGES = (
    ingest.STAGE,
    encode.STAGE,
    statistics.STAGE,
    index.STAGE,
    sample.STAGE,
    label.STAGE,
    walk.STAGE,
    embed.STAGE,
    featurize.STAGE,
    train.STAGE,
    calibrate.STAGE,
    evaluate.STAGE,
    publish.STAGE,
)
