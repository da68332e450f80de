"""For a scheduler: spark-submit --jars "$(gnce jars)" jobs/retrain.py --workdir DIR"""

import sys

from gnce.cli import main

if __name__ == "__main__":
    main(["retrain", *sys.argv[1:]])
