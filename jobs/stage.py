"""One stage: spark-submit --jars "$(gnce jars)" jobs/stage.py STAGE --workdir DIR"""

import sys

from gnce.cli import main

if __name__ == "__main__":
    main(["stage", *sys.argv[1:]])
