"""Starts the Python workers of an embedded Spark.

Spark puts its zipped copy of pyspark first on their path. Each worker would compile that anew, and each task would read
the archive's directory once for each of its packages, which takes a fifth of a second.
"""

import sys

if __name__ == "__main__":
    sys.path.sort(key=lambda entry: entry.endswith((".zip", ".jar")))
    from pyspark.daemon import manager

    manager()
