"""Interrupt a process that keeps saving a work directory, and print what each interruption left.

python interrupting.py WORKDIR ROUNDS

Each round forks a new process, which spares it the imports. This one never starts Arrow's S3 client, which a fork would
break, and reads what is left with boto3.
"""

import itertools
import json
import os
import random
import signal
import sys
import time
from collections import Counter
from pathlib import Path

import boto3

import gnce.storage.remote  # noqa: F401
from gnce.storage.stores import open_store
from gnce.storage.workdir import POINTER, STATE, Workdir


def keep_saving(location, pipe):
    """Writes a byte to the pipe after each save of both files."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    workdir = Workdir(open_store(location))
    for number in itertools.count(1):
        workdir.state.settings = {"seed": number, "padding": "x" * (number % 7 * 3000)}
        workdir.save()
        workdir.point_at(number)
        os.write(pipe, b".")


def interrupt(location, kind, moment):
    """At `moment` times the length of a save. Returns how many saves were finished."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            keep_saving(location, writing)
        finally:
            os._exit(0)
    os.close(writing)
    with os.fdopen(reading, "rb", buffering=0) as pipe:
        assert pipe.read(1)
        started = time.monotonic()
        assert pipe.read(1)
        time.sleep(moment * (time.monotonic() - started))
        os.kill(child, kind)
        os.waitpid(child, 0)
        return 2 + len(pipe.read())


def outcome(state, pointer, saves):
    try:
        numbers = json.loads(state)["settings"]["seed"], json.loads(pointer)["version"]
    except ValueError:
        return "damaged"
    return {(saves, saves): "old", (saves + 1, saves): "new state", (saves + 1, saves + 1): "new"}.get(numbers, "lost")


def main(root, rounds):
    client = boto3.client("s3", region_name="us-east-1") if root.startswith("s3://") else None

    def read(location):
        if client is None:
            return Path(location).read_bytes()
        bucket, key = location.removeprefix("s3://").split("/", 1)
        return client.get_object(Bucket=bucket, Key=key)["Body"].read()

    draw, outcomes = random.Random(0), Counter()
    for number in range(int(rounds)):
        location, kind = f"{root}/{number}", (signal.SIGINT, signal.SIGKILL)[number % 2]
        saves = interrupt(location, kind, draw.uniform(0, 2))
        outcomes[f"{kind.name}: {outcome(read(f'{location}/{STATE}'), read(f'{location}/{POINTER}'), saves)}"] += 1
    print(json.dumps(outcomes, sort_keys=True))


if __name__ == "__main__":
    main(*sys.argv[1:])
