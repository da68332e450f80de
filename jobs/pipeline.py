"""The whole pipeline: spark-submit --jars "$(gnce jars)" jobs/pipeline.py GRAPH... --workdir DIR"""

import sys

from gnce.cli import main

if __name__ == "__main__":
    main(["run", *sys.argv[1:]])
