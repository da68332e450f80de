"""Made-up samples of whole queries, whose errors follow a known law."""

import math
import random

from gnce.execute.samples import OPERATORS, Sample, Step
from gnce.pipeline.splits import SPLIT_OF_PERCENTILE
from gnce.training.whole_examples import WholeExample


def made_up_examples(count, bias, seed=0):
    """Under a `group`, an estimate is `bias` standard errors too low. Under a `path`, its error is thrice as wide."""
    draw, examples = random.Random(seed), []
    for number in range(count):
        operators = ["pattern", *draw.choices(OPERATORS, k=draw.randrange(5))]
        steps = tuple(Step(name, draw.randrange(200), draw.randrange(200), draw.choice([1, 9])) for name in operators)
        estimate, scale = math.exp(draw.uniform(6, 15)), draw.uniform(0.05, 0.5)
        error = draw.gauss(bias * ("group" in operators), 3 if "path" in operators else 1)
        sample = Sample(False, estimate, scale, draw.randint(1, 99), 2, False, 1.0, math.inf, 0.0, math.inf, steps)
        split = str(SPLIT_OF_PERCENTILE[number % 100])
        examples.append(WholeExample("mixed", split, "", True, estimate * math.exp(error * scale), sample))
    return examples
